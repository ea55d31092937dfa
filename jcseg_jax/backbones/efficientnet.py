"""EfficientNet-Lite with batch norm folded into its convolutions."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.backbones.backbone import MEAN, SPREAD, Backbone
from jcseg_jax.backbones.layers import (
    Layer,
    convolve_same,
    depthwise,
    folded_norm,
    padded,
    taps,
    with_edges,
)
from jcseg_jax.runtime.plain import fast_path_of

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
_MAP_STAGES = (0, 1, 2, 4, 6)  # the last at each stride
_GREY, _RANGE = 127, 128  # the input's centre and scale, on which saved models depend


def _relu6(x: Array) -> Array:
    return jnp.clip(x, 0, 6)


def _widened(x: Array, expand: Layer, kernel: Array, stride: int) -> Array:
    return depthwise(_relu6(expand.dense(x)), kernel, stride)


@fast_path_of(_widened)
def _widened_sparsely(x: Array, expand: Layer, kernel: Array, stride: int) -> Array:
    # Few taps read each value here, so they clip it, which saves a pass over the wide map.
    # A channel of ones brings in the bias, and leaves the padding at zero.
    x = padded(jnp.concatenate([x, jnp.ones_like(x[..., :1])], 3), len(kernel), stride)
    weights = jnp.concatenate([expand.kernel[...], expand.bias[...][None]])
    wide = taps(jnp.matmul(x, weights, precision="highest"), kernel, stride)
    return reduce(jax.lax.add, (jax.lax.mul(_relu6(seen), tap) for seen, tap in wide))


@fast_path_of(convolve_same)
def _stem(x: Array, kernel: Array, stride: int) -> Array:
    """Summed in a fixed order. A convolution's rounding varies with the processor."""
    terms = (
        jax.lax.mul(
            jax.lax.index_in_dim(seen, colour, 3), jax.lax.index_in_dim(weights, colour, 3, False)
        )
        for seen, weights in taps(padded(x, len(kernel), stride), kernel, stride)
        for colour in range(3)
    )
    return reduce(jax.lax.add, terms)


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
        widened = _widened if self.stride == 1 else _widened_sparsely
        return widened(x, self.expand, kernel, self.stride)


class EfficientNetLite(Backbone):
    strides = (2, 4, 8, 16, 32)
    unused_tensors = ("_fc.", "classifier.")

    def __init__(self, width: float = 1.0, depth: float = 1.0) -> None:
        self.is_lite0 = width == depth == 1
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
        self.channels = tuple(len(blocks[ends[stage]].project.bias) for stage in _MAP_STAGES)
        self.head = Layer(channels, 1280)

    def stages(self, images: Array) -> list[Array]:
        """The output of each of the seven stages."""
        x = _stem((images.astype(jnp.float32) - _GREY) / _RANGE, self.stem.kernel[...], 2)
        x = _relu6(self.stem.add_bias(x))
        outputs = []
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

    def __call__(self, images: Array) -> list[Array]:
        # With odd sides the padding is symmetric. Even sides would shift each grid by half a step.
        stages = self.stages(with_edges(images, 0, 1))
        return [stages[index] for index in _MAP_STAGES]

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Under timm's names or `efficientnet-lite-pytorch`'s.

        timm trained only a Lite0 itself. All other published weights are Google's, which come from
        TensorFlow and so have counted no batch. The two differ in epsilon and in their input.
        """
        is_timm = "conv_stem.weight" in state
        has_counted = np.all(state.get("bn1.num_batches_tracked", np.ones(1)))
        is_googles = not (is_timm and self.is_lite0 and has_counted)
        arrays: dict[str, np.ndarray] = {}
        for name, conv, norm in self._timm_names() if is_timm else self._lite_pytorch_names():
            kernel, bias = folded_norm(state, conv, norm, 1e-3 if is_googles else 1e-5)
            if name == "stem" and not is_googles:
                # Takes in ImageNet's normalisation. The border stays grey, not the mean colour.
                kernel = kernel / SPREAD[:, None]
                kernel, bias = kernel * _RANGE, bias + (_GREY - MEAN) @ kernel.sum(axis=(0, 1))
            arrays |= {f"{name}_kernel": kernel.squeeze(), f"{name}_bias": bias}
        return arrays

    def _timm_names(self) -> Iterator[tuple[str, str, str]]:
        """Each layer's name here, and those of its convolution and batch norm."""
        yield "stem", "conv_stem", "bn1"
        yield "blocks_0_depthwise", "blocks.0.0.conv_dw", "blocks.0.0.bn1"
        yield "blocks_0_project", "blocks.0.0.conv_pw", "blocks.0.0.bn2"
        for stage, (before, end) in enumerate(pairwise(self.stage_ends), 1):
            for repeat, index in enumerate(range(before + 1, end + 1)):
                block = f"blocks.{stage}.{repeat}"
                yield f"blocks_{index}_expand", f"{block}.conv_pw", f"{block}.bn1"
                yield f"blocks_{index}_depthwise", f"{block}.conv_dw", f"{block}.bn2"
                yield f"blocks_{index}_project", f"{block}.conv_pwl", f"{block}.bn3"
        yield "head", "conv_head", "bn2"

    def _lite_pytorch_names(self) -> Iterator[tuple[str, str, str]]:
        yield "stem", "_conv_stem", "_bn0"
        for index, block in enumerate(self.blocks):
            ours, theirs = f"blocks_{index}", f"_blocks.{index}"
            for number, part in enumerate(("expand", "depthwise", "project")):
                if getattr(block, part) is not None:
                    yield f"{ours}_{part}", f"{theirs}._{part}_conv", f"{theirs}._bn{number}"
        yield "head", "_conv_head", "_bn1"
