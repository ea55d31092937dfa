"""What every backbone offers."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jcseg_jax.errors import InputError
from jcseg_jax.features.layers import Network
from jcseg_jax.runtime.compiler import FOR_BACKBONES, Options

CROP = 224
_CROPS_PER_BATCH = 8
_MEAN, _SPREAD = 255 * np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)


def normalised(images: Array) -> Array:
    """By ImageNet's mean and spread."""
    mean, spread = (own.reshape(*[1] * (images.ndim - 1), 3) for own in (_MEAN, _SPREAD))
    return (images - mean) / spread


class RegionBatch(NamedTuple):
    """Regions of one image, placed on the canvas that the backbone sees."""

    boxes: Array  # (regions, 4): top, left, bottom, right, as fractions of the image
    masks: Array  # (regions, rows, columns): the share of the image in each 8x8 cell of the canvas


class Backbone(Network):
    """Turns an image into maps once, and maps into a vector for each region."""

    compiler_options: ClassVar[Options] = FOR_BACKBONES
    regions_per_batch: ClassVar[int] = 128
    reads_masks: ClassVar[bool] = True  # if not, regions with the same box are described once
    geometry_features: ClassVar[int] = 0  # how many of the last features describe place and shape

    def maps(self, images: Array) -> tuple[Array, ...]:
        """From uint8 RGB canvases (N, H, W, 3), whose sides are multiples of 32."""
        raise NotImplementedError

    def pyramid(self, images: Array) -> list[Array]:
        """The maps that a pixel head reads, at strides 2 to 32."""
        raise NotImplementedError

    def maps_from(self, pyramid: list[Array]) -> tuple[Array, ...]:
        """`maps`, without a second pass."""
        raise NotImplementedError

    def pool(self, maps: tuple[Array, ...], regions: RegionBatch) -> Array:
        """(regions, features), from one image's maps."""
        raise NotImplementedError

    def embed(self, crops: Array) -> Array:
        """`fc6`, on device arrays and without checks."""
        raise NotImplementedError

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters under this module's names and layouts."""
        raise NotImplementedError

    def fc6(self, crops: np.ndarray) -> np.ndarray:
        """Features of uint8 RGB crops (N, 224, 224, 3), after the ReLU.

        4096 values for AlexNet and VGG16. EfficientNet has no fc6, and gives its pooled head.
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
