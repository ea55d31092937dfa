"""The paper's backbones, laid out as in torchvision and cut after fc6."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone, normalised
from jcseg_jax.backbones.layers import Layer, in_blocks, kernel_in_blocks, max_pool
from jcseg_jax.backbones.winograd import convolve_quickly


def _activate(layer: Layer, x: Array, pool: int = 0) -> Array:
    """The bias and the ReLU commute with pooling, after which there is less to do."""
    return jax.nn.relu(layer.add_bias(max_pool(x, pool) if pool else x))


class _Classic(Backbone):
    """Its one map is the last convolution's, at about stride 16. No head reads it."""

    strides = (16,)
    unused_tensors = ("classifier.", "pre_logits.", "head.")
    torch_convolutions: ClassVar[tuple[int, ...]]
    torch_fc6: ClassVar[int]
    last_pool: ClassVar[int]
    convolutions: nnx.List
    dense: Layer

    def embed(self, crops: Array) -> Array:
        return self.flat_fc6(max_pool(self(crops)[0], self.last_pool))

    def flat_fc6(self, grids: Array) -> Array:
        # torchvision flattens channels first.
        return jax.nn.relu(self.dense.dense(grids.transpose(0, 3, 1, 2).reshape(len(grids), -1)))

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        # timm has its own name for fc6, and keeps it as a convolution.
        fc6 = "pre_logits.fc1" if "pre_logits.fc1.bias" in state else f"classifier.{self.torch_fc6}"
        kernel = state[f"{fc6}.weight"]
        arrays = {
            "dense_kernel": kernel.reshape(len(kernel), -1).T,
            "dense_bias": state[f"{fc6}.bias"],
        }
        for index, position in enumerate(self.torch_convolutions):
            kernel = state[f"features.{position}.weight"].transpose(2, 3, 1, 0)
            arrays[f"convolutions_{index}_kernel"] = kernel
            arrays[f"convolutions_{index}_bias"] = state[f"features.{position}.bias"]
        return arrays


class AlexNet(_Classic):
    channels, last_pool = (256,), 3
    torch_convolutions = (0, 3, 6, 8, 10)
    torch_fc6 = 1

    def __init__(self) -> None:
        shapes = ((11, 3, 64), (5, 64, 192), (3, 192, 384), (3, 384, 256), (3, 256, 256))
        self.convolutions = nnx.List([Layer(size, size, *sides) for size, *sides in shapes])
        self.dense = Layer(256 * 6 * 6, 4096)

    def __call__(self, images: Array) -> list[Array]:
        first, second, *others = self.convolutions
        x = in_blocks(jnp.pad(normalised(images), ((0, 0), (2, 2), (2, 2), (0, 0))), 4)
        x = _activate(first, convolve_quickly(x, kernel_in_blocks(first.kernel[...], 4), 0), 3)
        x = _activate(second, convolve_quickly(x, second.kernel[...], 2), 3)
        for layer in others:
            x = _activate(layer, convolve_quickly(x, layer.kernel[...], 1))
        return [x]


class Vgg16(_Classic):
    channels, last_pool = (512,), 2
    torch_convolutions = (0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28)
    torch_fc6 = 0

    def __init__(self) -> None:
        widths = (3, 64, 64, 128, 128, 256, 256, 256, *[512] * 6)
        self.convolutions = nnx.List([Layer(3, 3, *widths[i : i + 2]) for i in range(13)])
        self.dense = Layer(512 * 7 * 7, 4096)

    def __call__(self, images: Array) -> list[Array]:
        x = normalised(images)
        for index, layer in enumerate(self.convolutions):
            pool = 2 if index in (1, 3, 6, 9) else 0
            x = _activate(layer, convolve_quickly(x, layer.kernel[...], 1), pool)
            if index == 3:
                # As in Fast R-CNN, fine-tuning starts at conv3_1.
                x = jax.lax.stop_gradient(x)
        return [x]
