"""Images and their forests -> one vector for each region, on all devices of this host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from PIL import Image

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.encoder import inputs_of, padded_count, stack_on_devices
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import canvas_shape
from jcseg_jax.regions.descriptors import Descriptor, RegionBatch, descriptor_of, grids_from
from jcseg_jax.regions.projection import Projection
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.runtime.compiler import FOR_BACKBONES, jit_with
from jcseg_jax.runtime.devices import THIS_HOST, pad

# Far beyond any real feature, and within float16.
_LARGEST = 1e4
_CELL = 8  # pixels of the canvas, on a side of a mask's cell


@dataclass(frozen=True, eq=False)
class RegionEncoder:
    backbone: Backbone
    # The side of a square canvas. None takes a `FeatureMaps` in place of each image.
    size: int | None
    projection: Projection | None = None
    crop: int | None = None  # with a side, each region's box goes through the backbone alone

    @property
    def descriptor(self) -> Descriptor:
        return descriptor_of(self.backbone, self.crop)

    def describe(
        self, images: Sequence[Any], forests: Sequence[Sequence[Forest]]
    ) -> list[np.ndarray]:
        """For images that share a canvas shape: the vectors of all regions of each one's forests.

        They are float16 if projected, else float32.
        """
        count = padded_count(len(images))
        structure, weights, projection = self._on_devices
        compute_maps = jit_with(self.backbone.compiler_options, feature_maps, 0, 3)
        pool = jit_with(FOR_BACKBONES, region_vectors, 0, 4)
        store = jit_with(FOR_BACKBONES, _stored)
        inputs: Array | FeatureMaps
        precomputed: list[Array] = []
        if self.size is None:
            canvas, inputs = images[0].canvas, stack_on_devices(images, count)
        else:
            canvases = np.stack([to_canvas(image, self.size) for image in images])
            canvas = canvases.shape[1:]
            inputs, *precomputed = inputs_of(self.backbone, canvases, count)
        maps = compute_maps(structure, weights, inputs, self.crop, *precomputed)
        placed, orders = zip(*(self._place(group, canvas) for group in forests), strict=True)

        step, chunks = self.descriptor.regions_per_batch, []
        for first in range(0, max(len(boxes) for boxes, _ in placed), step):
            parts = [[pad(part[first : first + step], step) for part in pair] for pair in placed]
            stacked = (THIS_HOST.shard(np.stack(p), length=count) for p in zip(*parts, strict=True))
            pooled = pool(structure, weights, maps, RegionBatch(*stacked), self.crop)
            chunks.append(pooled if projection is None else store(pooled, projection))
        vectors = np.concatenate(chunks, axis=1)
        return [vectors[index, order] for index, order in enumerate(orders)]

    def project(self, pooled: np.ndarray) -> np.ndarray:
        """What `describe` gives, from what it gave without the projection."""
        step, projection = self.descriptor.regions_per_batch, self._on_devices[2]
        parts = (pad(pooled[first : first + step], step) for first in range(0, len(pooled), step))
        store = jit_with(FOR_BACKBONES, _stored)
        chunks = [store(THIS_HOST.replicate(part[None]), projection) for part in parts]
        return np.concatenate(chunks, axis=1)[0, : len(pooled)]

    def _place(
        self, forests: Sequence[Forest], canvas: tuple[int, ...]
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The boxes and masks to pool over, and for each region which of them it takes."""
        placed = [place_regions(forest, canvas) for forest in forests]
        boxes, masks = map(np.concatenate, zip(*placed, strict=True))
        if self.descriptor.reads_masks:
            return (boxes, masks), np.arange(len(boxes))
        boxes, order = np.unique(boxes, axis=0, return_inverse=True)
        return (boxes, masks[: len(boxes), :0, :0]), order.ravel()

    @cached_property
    def _on_devices(self) -> tuple[Any, list[Array], Projection | None]:
        return *self.backbone.on_devices(), jax.tree.map(THIS_HOST.replicate, self.projection)


def to_canvas(image: np.ndarray, size: int) -> np.ndarray:
    """Resized to one of a few shapes, to bound compilations."""
    height, width = canvas_shape(image.shape[0], image.shape[1], size)
    return np.asarray(Image.fromarray(image).resize((width, height), Image.Resampling.BICUBIC))


def place_regions(forest: Forest, canvas: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The boxes and masks of a `RegionBatch` that holds all of the forest's regions."""
    shape, rows, columns = forest.superpixels.shape, canvas[0] // _CELL, canvas[1] // _CELL
    cells = resize_labels(np.arange(rows * columns).reshape(rows, columns), shape)
    cover = forest.count(cells, rows * columns).astype(np.float32) / np.float32(cells.size)
    boxes = forest.boxes / np.tile(shape, 2)
    return boxes.astype(np.float32), forest.sum_up(cover).reshape(-1, rows, columns)


def feature_maps(
    structure: Any,
    weights: list[Array],
    inputs: Array | FeatureMaps,
    crop: int | None = None,
    *precomputed: Array,
) -> tuple[Array, ...]:
    backbone = jax.tree.unflatten(structure, weights)
    if isinstance(inputs, FeatureMaps):
        return grids_from(backbone, inputs.values())
    if precomputed:
        return grids_from(backbone, backbone(inputs, *precomputed))
    return descriptor_of(backbone, crop).grids(backbone, inputs)


def region_vectors(
    structure: Any,
    weights: list[Array],
    maps: tuple[Array, ...],
    regions: RegionBatch,
    crop: int | None = None,
) -> Array:
    backbone = jax.tree.unflatten(structure, weights)
    return jax.vmap(partial(descriptor_of(backbone, crop).pool, backbone))(maps, regions)


def project(pooled: Array, projection: Projection) -> Array:
    centred = pooled - jnp.broadcast_to(projection.mean, pooled.shape)
    if projection.matrix.ndim == 1:
        return centred * jnp.broadcast_to(projection.matrix, pooled.shape)
    return jnp.matmul(centred, projection.matrix, precision="highest")


def _stored(pooled: Array, projection: Projection) -> Array:
    return project(pooled, projection).clip(-_LARGEST, _LARGEST).astype(jnp.float16)
