"""What every backbone offers."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, UInt8

from jcseg_jax.backbones.layers import Network
from jcseg_jax.config.base import Settings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.compiler import FOR_BACKBONES, Options

CROP = 224
_CROPS_PER_BATCH = 8
MEAN, SPREAD = 255 * np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)


def normalised(images: Array) -> Array:
    """By ImageNet's mean and spread."""
    mean, spread = (row.reshape(*[1] * (images.ndim - 1), 3) for row in (MEAN, SPREAD))
    return (images - mean) / spread


class Backbone(Network):
    """Turns images into feature maps.

    Attributes:
        name: Its name in the registry, or on the hub, or its folder's or function's.
        architecture: What builds it again, if the registry does not have its name.
        strides: For each map, finest first: the pixels between two of its points.
        channels: For each map.
        averaged: How many of the last map's last channels are local means of the map before it.
        shallow: How many of the first channels at stride 16 are from earlier layers than the rest.
        unused_tensors: How those names start that a file of its weights may have besides.
    """

    compiler_options: ClassVar[Options] = FOR_BACKBONES
    name: str
    architecture: Settings | None = None
    strides: tuple[int, ...]
    channels: tuple[int, ...]
    averaged: int = 0
    shallow: int = 0
    unused_tensors: tuple[str, ...] = ()

    def __call__(self, images: UInt8[Array, "n height width 3"]) -> list[Array]:
        """The maps, (n, rows, columns, channels) each, of RGB images with sides in multiples of 32.

        In the maps that a head reads, a side of n pixels has n / stride + 1 points, and the outer
        ones lie on the border.
        """
        raise NotImplementedError

    def precomputed(self, canvases: np.ndarray) -> list[np.ndarray]:
        """What its call takes after the images, and cannot be computed in compiled code."""
        return []

    def identity(self) -> tuple[object, ...]:
        """All that its maps depend on, for the keys of the cache."""
        return *self.arrays().values(), *filter(None, [self.architecture])

    def embed(self, crops: Array) -> Array:
        """`fc6`, on device arrays and without checks."""
        raise NotImplementedError

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters under this module's names and layouts."""
        raise NotImplementedError

    def fc6(self, crops: np.ndarray) -> np.ndarray:
        """A vector for each crop: fc6 after its ReLU, or without one the CNN's pooled last layer.

        Args:
            crops: uint8 RGB, (N, 224, 224, 3).

        Example:
            >>> from jcseg_jax import load_backbone
            >>> load_backbone().fc6(np.zeros((1, 224, 224, 3), np.uint8)).shape
            (1, 1280)
        """
        crops = np.asarray(crops)
        if crops.dtype != np.uint8 or crops.shape[1:] != (CROP, CROP, 3) or not len(crops):
            raise InputError(
                f"Expected uint8 crops of shape (N, 224, 224, 3), got {crops.dtype} {crops.shape}."
            )
        batches = np.split(crops, range(_CROPS_PER_BATCH, len(crops), _CROPS_PER_BATCH))
        return np.concatenate([_embed(self, batch) for batch in batches])


@jax.jit
def _embed(backbone: Backbone, crops: Array) -> Array:
    return backbone.embed(crops)
