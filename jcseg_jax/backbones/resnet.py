"""ResNet-18's stem and first two stages, with batch norm folded into their convolutions.

Reference: He et al., "Deep Residual Learning for Image Recognition", CVPR 2016.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone, normalised
from jcseg_jax.backbones.layers import (
    Layer,
    convolve,
    folded_norm,
    in_blocks,
    kernel_in_blocks,
    max_pool,
    with_edges,
)

_WIDTHS = (64, 64, 128)
_BATCH_NORM_EPSILON = 1e-5


class _Block(nnx.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        self.first, self.second = Layer(3, 3, inputs, outputs), Layer(3, 3, outputs, outputs)
        self.shortcut = nnx.data(Layer(1, 1, inputs, outputs) if inputs != outputs else None)

    def __call__(self, x: Array) -> Array:
        y = jax.nn.relu(self.first.convolve(x, 2 if self.shortcut else 1, 1))
        x = self.shortcut.dense(x[:, ::2, ::2]) if self.shortcut else x
        return jax.nn.relu(self.second.convolve(y, 1, 1) + x)


class ResNet18(Backbone):
    """Each map is projected on the directions that the next stage reads most strongly.

    Whole, the maps would take three times the memory, and validated no better.
    """

    strides, channels = (2, 4, 8), (16, 32, 64)
    unused_tensors = ("layer3.", "layer4.", "fc.")

    def __init__(self) -> None:
        stem, first, second = _WIDTHS
        self.stem = Layer(7, 7, 3, stem)
        sides = (stem, first), (first, first), (first, second), (second, second)
        self.blocks = nnx.List([_Block(inputs, outputs) for inputs, outputs in sides])
        self.projections = nnx.List(list(map(Layer, _WIDTHS, self.channels)))

    def __call__(self, images: Array) -> list[Array]:
        pairs = zip(self.projections, self.stages(images), strict=True)
        return [layer.dense(values) for layer, values in pairs]

    def stages(self, images: Array) -> list[Array]:
        """The outputs of the stem and of each stage, for the images with one more row and column.

        With odd sides, each map's outer points lie on the border.
        """
        x = normalised(with_edges(images, 0, 1))
        x = in_blocks(jnp.pad(x, ((0, 0), (3, 4), (3, 4), (0, 0))), 2)
        kernel = kernel_in_blocks(self.stem.kernel[...], 2)
        maps = [jax.nn.relu(self.stem.add_bias(convolve(x, kernel, 1, (0, 0))))]
        x = max_pool(jnp.pad(maps[0], ((0, 0), (1, 1), (1, 1), (0, 0))), 3)
        for first, second in zip(self.blocks[::2], self.blocks[1::2], strict=True):
            maps.append(x := second(first(x)))
        # Fine-tuning leaves these stages alone: they are generic, and cost much.
        return jax.lax.stop_gradient(maps)

    def embed(self, crops: Array) -> Array:
        return self.stages(crops)[-1].mean(axis=(1, 2))

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the names of torchvision and timm."""

        def folded(name: str, convolution: str, norm: str) -> dict[str, np.ndarray]:
            kernel, bias = folded_norm(state, convolution, norm, _BATCH_NORM_EPSILON)
            return {f"{name}_kernel": kernel, f"{name}_bias": bias}

        arrays = folded("stem", "conv1", "bn1")
        for index, block in enumerate(self.blocks):
            ours, theirs = f"blocks_{index}", f"layer{index // 2 + 1}.{index % 2}"
            arrays |= folded(f"{ours}_first", f"{theirs}.conv1", f"{theirs}.bn1")
            arrays |= folded(f"{ours}_second", f"{theirs}.conv2", f"{theirs}.bn2")
            if block.shortcut is not None:
                arrays |= folded(f"{ours}_shortcut", *(f"{theirs}.downsample.{n}" for n in (0, 1)))
        for level, count in enumerate(self.channels):
            reader = state[f"layer{level + 1}.0.conv1.weight"]
            arrays[f"projections_{level}_kernel"] = _strongest_inputs(reader, count)
            arrays[f"projections_{level}_bias"] = np.zeros(count)
        return arrays


def _strongest_inputs(kernel: np.ndarray, count: int) -> np.ndarray:
    """(inputs, count): the leading singular vectors of a PyTorch kernel, with filters of norm 1."""
    filters = kernel.astype(float)
    filters /= np.sqrt(np.square(filters).sum(axis=(1, 2, 3), keepdims=True)) + 1e-6
    axes = np.linalg.eigh(np.einsum("oiyx,ojyx->ij", filters, filters, optimize=True))[1]
    axes = axes[:, : -count - 1 : -1]
    # Libraries differ in their signs, and hosts must agree.
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])
