"""EfficientNet-Lite with batch norm folded into its convolutions."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.features import pooling
from jcseg_jax.features.backbone import Backbone, RegionBatch
from jcseg_jax.features.layers import Layer

# Repeats, kernel size, stride, expansion and output channels of Lite0's stages.
_STAGES = (
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
    (4, 5, 2, 6, 192),
    (1, 3, 1, 6, 320),
)
_BATCH_NORM_EPSILON = 1e-3


def _relu6(x: Array) -> Array:
    return jnp.clip(x, 0, 6)


def _padded(x: Array, size: int, stride: int) -> Array:
    """With TensorFlow's SAME padding."""
    extras = [(-(-side // stride) - 1) * stride + size - side for side in x.shape[1:3]]
    return jnp.pad(x, [(0, 0), *[(extra // 2, extra - extra // 2) for extra in extras], (0, 0)])


def _taps(x: Array, kernel: Array, stride: int) -> Iterator[tuple[Array, Array]]:
    """For each place in the kernel: what it sees of a padded `x`, and its weights.

    On a CPU, XLA fuses a sum over these into one loop. Its own convolution is many times slower
    with groups, and three times with so few inputs as an image has.
    """
    rows, columns = (side - len(kernel) + 1 for side in x.shape[1:3])
    for i, j in np.ndindex(kernel.shape[:2]):
        ends = len(x), i + rows, j + columns, x.shape[3]
        yield jax.lax.slice(x, (0, i, j, 0), ends, (1, stride, stride, 1)), kernel[i, j]


def depthwise(x: Array, kernel: Array, stride: int) -> Array:
    taps = _taps(_padded(x, len(kernel), stride), kernel, stride)
    return reduce(jnp.add, (seen * weights[None, None, None] for seen, weights in taps))


def _geometry(regions: RegionBatch) -> Array:
    """Place, size and shape. Bumps along each let a linear SVM prefer a middle value."""

    def bumps(value: Array, count: int) -> Array:
        return jnp.exp(-((value[:, None] * (count - 1) - jnp.arange(count)[None]) ** 2))

    top, left, bottom, right = regions.boxes.T
    height, width = bottom - top + 1e-4, right - left + 1e-4
    area = regions.masks.sum(axis=(1, 2)) + 1e-9
    plain = [jnp.log(height), jnp.log(width), jnp.log(area), jnp.sqrt(area), area / height / width]
    parts = [
        regions.boxes,
        jnp.stack(plain, axis=1),
        bumps((top + bottom) / 2, 8),
        bumps(1 + jnp.log(area) / 7, 8),
        bumps(0.5 + jnp.log(height / width) / 5, 7),
        bumps(1 + jnp.log(height) / 4, 6),
        bumps(1 + jnp.log(width) / 4, 6),
    ]
    return jnp.concatenate(parts, axis=1)


class _Block(nnx.Module):
    def __init__(self, inputs: int, outputs: int, size: int, stride: int, expansion: int) -> None:
        self.stride = stride
        self.expand = nnx.data(Layer(inputs, inputs * expansion) if expansion > 1 else None)
        self.depthwise = Layer(size, size, inputs * expansion)
        self.project = Layer(inputs * expansion, outputs)

    def __call__(self, x: Array) -> Array:
        y = self.project.dense(_relu6(self.depthwise.add_bias(self._filtered(x))))
        return x + y if y.shape == x.shape else y

    def _filtered(self, x: Array) -> Array:
        kernel = self.depthwise.kernel[...]
        if self.expand is None:
            return depthwise(x, kernel, self.stride)
        if self.stride == 1:
            return depthwise(_relu6(self.expand.dense(x)), kernel, 1)
        # Few taps read each value here, so they clip it, which saves a pass over the wide map.
        # A channel of ones brings in the bias, and leaves the padding at zero.
        x = _padded(jnp.concatenate([x, jnp.ones_like(x[..., :1])], 3), len(kernel), self.stride)
        weights = jnp.concatenate([self.expand.kernel[...], self.expand.bias[...][None]])
        taps = _taps(jnp.matmul(x, weights, precision="highest"), kernel, self.stride)
        return reduce(jnp.add, (_relu6(seen) * own[None, None, None] for seen, own in taps))


class EfficientNetLite(Backbone):
    geometry_features: ClassVar[int] = 44

    def __init__(self, width: float = 1.0, depth: float = 1.0) -> None:
        self.stem = Layer(3, 3, 3, 32)
        blocks, ends, channels = [], [], 32
        for index, (repeats, size, stride, expansion, base) in enumerate(_STAGES):
            outputs = int(base * width + 4) // 8 * 8
            outputs += 8 * (outputs < 0.9 * base * width)
            deepened = 0 < index < len(_STAGES) - 1
            for repeat in range(math.ceil(repeats * depth) if deepened else repeats):
                blocks.append(_Block(channels, outputs, size, 1 if repeat else stride, expansion))
                channels = outputs
            ends.append(len(blocks) - 1)
        self.blocks = nnx.List(blocks)
        self.stage_ends = tuple(ends)
        self.head = Layer(channels, 1280)

    def stages(self, images: Array) -> list[Array]:
        """The output of each of the seven stages."""
        x = _padded((images.astype(jnp.float32) - 127) / 128, 3, 2)
        terms = (
            seen[..., colour, None] * weights[None, None, None, colour]
            for seen, weights in _taps(x, self.stem.kernel[...], 2)
            for colour in range(3)
        )
        x, outputs = _relu6(self.stem.add_bias(reduce(jnp.add, terms))), []
        for index, block in enumerate(self.blocks):
            x = block(x)
            if index <= self.stage_ends[2]:
                # Fine-tuning leaves the first stages alone: they are generic, and cost the most.
                x = jax.lax.stop_gradient(x)
            if index in self.stage_ends:
                outputs.append(x)
        return outputs

    def embed(self, crops: Array) -> Array:
        return _relu6(self.head.dense(self.stages(crops)[-1])).mean(axis=(1, 2))

    def pyramid(self, images: Array) -> list[Array]:
        # With odd sides the padding is symmetric. Even sides would shift each grid by half a step.
        stages = self.stages(jnp.pad(images, ((0, 0), (0, 1), (0, 1), (0, 0)), mode="edge"))
        return [stages[index] for index in (0, 1, 2, 4, 6)]

    def maps_from(self, pyramid: list[Array]) -> tuple[Array, ...]:
        """Grids with a point every 8, 16 and 32 pixels."""
        texture = depthwise(pyramid[1], jnp.full((3, 3, pyramid[1].shape[3]), 1 / 9), 2)
        return jnp.concatenate([texture, pyramid[2]], axis=3), pyramid[3], pyramid[4]

    def maps(self, images: Array) -> tuple[Array, ...]:
        return self.maps_from(self.pyramid(images))

    def pool(self, maps: tuple[Array, ...], regions: RegionBatch) -> Array:
        """Each grid over the mask, the box and its surroundings; what is above and below; shape."""
        boxes = regions.boxes
        top, left, bottom, right = boxes.T
        reach = (boxes[:, 2:] - boxes[:, :2]) / 2 + 0.06
        around = boxes + jnp.concatenate([-reach, reach], axis=1)
        above = jnp.stack([top - 0.12, left, top + 0.01, right], axis=1)
        below = jnp.stack([bottom - 0.01, left, bottom + 0.12, right], axis=1)
        parts = [pooling.mask_mean(grid, regions.masks) for grid in maps]
        parts += [pooling.box_mean(grid, box) for grid in maps for box in (boxes, around)]
        parts += [pooling.box_mean(maps[1], box) for box in (above, below)]
        return jnp.concatenate([*parts, _geometry(regions)], axis=1)

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        sources = {"stem": ("_conv_stem", "_bn0"), "head": ("_conv_head", "_bn1")}
        for index, block in enumerate(self.blocks):
            for number, part in enumerate(("expand", "depthwise", "project")):
                if getattr(block, part) is not None:
                    names = f"_blocks.{index}._{part}_conv", f"_blocks.{index}._bn{number}"
                    sources[f"blocks_{index}_{part}"] = names
        arrays = {}
        for name, (conv, norm) in sources.items():
            spread = np.sqrt(state[f"{norm}.running_var"].astype(float) + _BATCH_NORM_EPSILON)
            gain = state[f"{norm}.weight"] / spread
            arrays[f"{name}_kernel"] = (
                state[f"{conv}.weight"].transpose(2, 3, 1, 0).squeeze() * gain
            )
            arrays[f"{name}_bias"] = state[f"{norm}.bias"] - gain * state[f"{norm}.running_mean"]
        return arrays
