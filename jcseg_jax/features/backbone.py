"""What every backbone offers, and the layers they share."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.errors import InputError

CROP = 224
_CROPS_PER_BATCH = 8


class RegionBatch(NamedTuple):
    """Regions of one image, placed on the canvas that the backbone sees."""

    boxes: Array  # (regions, 4): top, left, bottom, right, as fractions of the image
    masks: Array  # (regions, rows, columns): the share of the image in each 8x8 cell of the canvas


class Layer(nnx.Module):
    """A kernel in JAX's layout (inputs, then outputs, last) and a bias."""

    def __init__(self, *shape: int) -> None:
        # Placeholders: a backbone is of use only after `Backbone.restore`.
        self.kernel = nnx.Param(np.broadcast_to(np.float32(0), shape))
        self.bias = nnx.Param(np.zeros(shape[-1], np.float32))

    def dense(self, x: Array) -> Array:
        return self.add_bias(jnp.matmul(x, self.kernel[...], precision="highest"))

    def convolve(self, x: Array, stride: int, padding: int | str) -> Array:
        y = jax.lax.conv_general_dilated(
            x,
            self.kernel[...],
            (stride, stride),
            padding if isinstance(padding, str) else [(padding, padding)] * 2,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
            precision="highest",
        )
        return self.add_bias(y)

    def add_bias(self, x: Array) -> Array:
        return x + jnp.broadcast_to(self.bias[...], x.shape)


class Backbone(nnx.Module):
    """Turns an image into maps once, and maps into a vector for each region."""

    regions_per_batch: ClassVar[int] = 128
    geometry_features: ClassVar[int] = 0  # how many of the last features describe place and shape

    def maps(self, images: Array) -> tuple[Array, ...]:
        """From uint8 RGB canvases (N, H, W, 3), whose sides are multiples of 32."""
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

    def arrays(self) -> dict[str, np.ndarray]:
        """The parameters by name. Saved models depend on these names."""
        return {name: np.asarray(param[...]) for name, param in self._params().items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name, param in self._params().items():
            if arrays[name].shape != param.shape:
                raise ValueError(f"{name} has shape {arrays[name].shape}, not {param.shape}")
            param.set_value(jnp.asarray(arrays[name], jnp.float32))

    def _params(self) -> dict[str, nnx.Param]:
        return {
            "_".join(map(str, path)): node
            for path, node in nnx.iter_graph(self)
            if isinstance(node, nnx.Param)
        }


@jax.jit
def _embed(backbone: Backbone, crops: Array) -> Array:
    return backbone.embed(crops)
