"""Images and their forests -> one vector for each region, on all devices of this host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.features.backbone import Backbone, RegionBatch
from jcseg_jax.features.canvas import place_regions, to_canvas
from jcseg_jax.features.projection import Projection
from jcseg_jax.features.pyramid import Pyramid, stack_on_devices
from jcseg_jax.regions import Forest
from jcseg_jax.runtime.compiler import FOR_BACKBONES, Options, supported
from jcseg_jax.runtime.devices import THIS_HOST, pad, round_up

_IMAGES_PER_ACCELERATOR = 8
# Far beyond any real feature, and within float16.
_LARGEST = 1e4


def batch_size() -> int:
    """On a CPU, one image at a time stays in the cache."""
    each = 1 if jax.default_backend() == "cpu" else _IMAGES_PER_ACCELERATOR
    return each * jax.local_device_count()


@dataclass(frozen=True, eq=False)
class RegionEncoder:
    backbone: Backbone
    size: int | None  # the side of a square canvas; None takes a `Pyramid` in place of each image
    projection: Projection | None = None

    def describe(
        self,
        images: Sequence[Any],
        forests: Sequence[Forest],
        most: int | None = None,
        pad_to: int = 1,
    ) -> list[np.ndarray]:
        """Vectors for images that share a canvas shape: float16 if projected, else float32.

        `most` takes an even sample of each image's regions. `pad_to` fills up a short batch.
        """
        count = round_up(max(len(images), pad_to), jax.local_device_count())
        weights, structure, projection = self._on_devices
        compute_maps, compute_vectors = _compiled(self.backbone.compiler_options)
        inputs: Array | Pyramid
        if self.size is None:
            canvas, inputs = images[0].canvas, stack_on_devices(images, count)
        else:
            canvases = np.stack([to_canvas(image, self.size) for image in images])
            canvas, inputs = canvases.shape[1:], THIS_HOST.shard(canvases, length=count)
        maps = compute_maps(structure, weights, inputs)
        placed = [place_regions(forest, canvas) for forest in forests]
        if most:
            placed = [(_thin(boxes, most), _thin(masks, most)) for boxes, masks in placed]

        step, chunks = self.backbone.regions_per_batch, []
        for first in range(0, max(len(boxes) for boxes, _ in placed), step):
            parts = [[pad(part[first : first + step], step) for part in one] for one in placed]
            stacked = (THIS_HOST.shard(np.stack(p), length=count) for p in zip(*parts, strict=True))
            chunks.append(
                compute_vectors(structure, weights, projection, maps, RegionBatch(*stacked))
            )
        vectors = np.concatenate(chunks, axis=1)
        return [vectors[index, : len(boxes)] for index, (boxes, _) in enumerate(placed)]

    @cached_property
    def _on_devices(self) -> tuple[list[Array], Any, Projection | None]:
        return *self.backbone.on_devices(), jax.tree.map(THIS_HOST.replicate, self.projection)


def feature_maps(
    structure: Any, weights: list[Array], inputs: Array | Pyramid
) -> tuple[Array, ...]:
    backbone = jax.tree.unflatten(structure, weights)
    if isinstance(inputs, Pyramid):
        return backbone.maps_from(inputs.values())
    return backbone.maps(inputs)


def region_vectors(
    structure: Any,
    weights: list[Array],
    projection: Projection | None,
    maps: tuple[Array, ...],
    regions: RegionBatch,
) -> Array:
    pooled = jax.vmap(jax.tree.unflatten(structure, weights).pool)(maps, regions)
    if projection is None:
        return pooled
    return project(pooled, projection).clip(-_LARGEST, _LARGEST).astype(jnp.float16)


def project(pooled: Array, projection: Projection) -> Array:
    centred = pooled - jnp.broadcast_to(projection.mean, pooled.shape)
    if projection.matrix.ndim == 1:
        return centred * jnp.broadcast_to(projection.matrix, pooled.shape)
    return jnp.matmul(centred, projection.matrix, precision="highest")


@cache
def _compiled(for_maps: Options) -> tuple[Any, Any]:
    return (
        jax.jit(feature_maps, static_argnums=0, compiler_options=supported(for_maps)),
        jax.jit(region_vectors, static_argnums=0, compiler_options=supported(FOR_BACKBONES)),
    )


def _thin(rows: np.ndarray, most: int) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
