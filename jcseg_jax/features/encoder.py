"""Tiles' pixels -> their feature maps, on all devices of this host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.layers import with_edges
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.runtime.compiler import jit_with
from jcseg_jax.runtime.devices import THIS_HOST, round_up
from jcseg_jax.runtime.plain import fast_path_of
from jcseg_jax.store.checksums import digest

_IMAGES_PER_ACCELERATOR = 8


def batch_size() -> int:
    """On a CPU, one image at a time stays in the cache."""
    each = 1 if jax.default_backend() == "cpu" else _IMAGES_PER_ACCELERATOR
    return each * jax.local_device_count()


def padded_count(images: int) -> int:
    """An image for each device, or else whole batches. So a canvas is compiled in two sizes."""
    devices = jax.local_device_count()
    return devices if images <= devices else round_up(images, batch_size())


@dataclass(frozen=True, eq=False)
class Encoder:
    backbone: Backbone

    def encode(self, canvases: Sequence[np.ndarray]) -> list[FeatureMaps]:
        """For canvases of one shape, on all devices."""
        count = padded_count(len(canvases))
        compute = jit_with(self.backbone.compiler_options, quantised_maps, 0)
        batch = compute(*self._on_devices, *inputs_of(self.backbone, np.stack(canvases), count))
        codes, ranges, bands = jax.tree.map(np.asarray, batch)
        return [
            FeatureMaps(tuple(level[index] for level in codes), ranges[index], bands[index])
            for index in range(len(canvases))
        ]

    def traced(self, canvas: Array) -> FeatureMaps:
        """The same for one canvas, in JAX alone and not compiled."""
        weights, structure = jax.tree.flatten(self.backbone)
        maps = quantised_maps(structure, weights, canvas[None])
        return jax.tree.map(lambda batch: batch[0], maps)

    @cached_property
    def key(self) -> str:
        """For maps that are kept."""
        return digest(*self.backbone.identity())

    @cached_property
    def _on_devices(self) -> tuple[Any, list[Array]]:
        return self.backbone.on_devices()


def inputs_of(backbone: Backbone, canvases: np.ndarray, count: int) -> list[Array]:
    """What its call takes, on the devices and padded to `count` images."""
    arrays = canvases, *backbone.precomputed(canvases)
    return [THIS_HOST.shard(array, length=count) for array in arrays]


def stack_on_devices(maps: Sequence[FeatureMaps], count: int) -> FeatureMaps:
    return jax.tree.map(lambda *parts: THIS_HOST.shard(np.stack(parts), length=count), *maps)


def quantised_maps(
    structure: Any, weights: list[Array], canvases: Array, *precomputed: Array
) -> FeatureMaps:
    """Each channel of each canvas is spread over 0 to 255, so no value is clipped."""
    backbone, codes, ranges = jax.tree.unflatten(structure, weights), [], []
    for values in backbone(canvases[..., :3].astype(jnp.uint8), *precomputed):
        low, high = _extremes(values)
        step = (high - low) / 255 + 1e-8
        exact = (values - low[:, None, None]) * (1 / step)[:, None, None]
        codes.append((exact + 0.5).astype(jnp.uint8))
        ranges.append(jnp.stack([step, low], axis=1))
    planes, white = (canvases[..., 3:], 1) if canvases.shape[3] > 3 else (canvases, 255)
    whole = with_edges(planes, 0, 2).astype(jnp.float32)
    pairs = whole[:, ::2] + whole[:, 1::2]
    bands = ((pairs[:, :, ::2] + pairs[:, :, 1::2]) / (4 * white)).astype(jnp.float16)
    return FeatureMaps(tuple(codes), jnp.concatenate(ranges, axis=2), bands)


@fast_path_of(lambda values: (values.min(axis=(1, 2)), values.max(axis=(1, 2))))
def _extremes(values: Array) -> tuple[Array, Array]:
    """One reduction with two outputs reads the map once."""
    return jax.lax.reduce(
        (values, values),
        (jnp.inf, -jnp.inf),
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])),
        (1, 2),
    )
