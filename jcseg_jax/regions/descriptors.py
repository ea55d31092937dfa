"""A backbone and an image's regions -> one vector for each region, in three ways."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.backbones.backbone import CROP, Backbone
from jcseg_jax.backbones.classic import AlexNet, Vgg16
from jcseg_jax.backbones.layers import depthwise
from jcseg_jax.regions import pooling

Grids = tuple[Array, ...]


class RegionBatch(NamedTuple):
    """Regions of one image, placed on the canvas that the backbone sees."""

    boxes: Array  # (regions, 4): top, left, bottom, right, as fractions of the image
    masks: Array  # (regions, rows, columns): the share of the image in each 8x8 cell of the canvas


class Descriptor(NamedTuple):
    grids: Callable[[Any, Array], Grids]  # of a backbone and uint8 canvases, once for each image
    pool: Callable[[Any, Grids, RegionBatch], Array]  # (regions, features), for one image
    regions_per_batch: int
    reads_masks: bool = False  # if not, regions with the same box are described once
    geometry_features: int = 0  # how many of the last features describe place and shape


def descriptor_of(backbone: Backbone, crop: int | None = None) -> Descriptor:
    if crop or isinstance(backbone, AlexNet):
        pool = partial(_r_cnn, side=crop or CROP)
        return Descriptor(lambda _, images: (images.astype(jnp.float32),), pool, 32)
    if isinstance(backbone, Vgg16):
        # With fewer regions, fc6 waits for its weights.
        return Descriptor(lambda net, images: tuple(net(images)), _fast_r_cnn, 64)
    return Descriptor(lambda net, images: grids_from(net, net(images)), _means, 128, True, 44)


def grids_from(backbone: Backbone, maps: list[Array]) -> Grids:
    """From the five maps that a head reads: grids with a point every 8, 16 and mostly 32 pixels."""
    texture = depthwise(maps[1], jnp.full((3, 3, maps[1].shape[3]), 1 / 9), 2)
    # Regions average the middle map themselves, so they need not pool its local means too.
    # Its shallow channels would double the vectors, and the projection's cost grows with the cube.
    grids = jnp.concatenate([texture, maps[2]], axis=3), maps[3][..., backbone.shallow :]
    deep = maps[4].shape[3] - backbone.averaged
    return (*grids, maps[4][..., :deep]) if deep else grids


def _r_cnn(backbone: Backbone, grids: Grids, regions: RegionBatch, side: int) -> Array:
    """Each region's tight box is warped to a square and goes through the network."""
    (image,) = grids
    boxes = pooling.pixel_boxes(regions.boxes, *image.shape[:2])
    return backbone.embed(pooling.warp(image, boxes, side))


def _fast_r_cnn(backbone: Vgg16, grids: Grids, regions: RegionBatch) -> Array:
    """One pass over the image, then RoI max pooling in place of the last pooling."""
    (grid,), (stride,) = grids, backbone.strides
    boxes = pooling.pixel_boxes(regions.boxes, stride * grid.shape[0], stride * grid.shape[1])
    return backbone.flat_fc6(pooling.roi_max_pool(grid, boxes, stride))


def _means(backbone: Backbone, grids: Grids, regions: RegionBatch) -> Array:
    """Each grid over the mask, the box and its surroundings; what is above and below; shape."""
    boxes = regions.boxes
    top, left, bottom, right = boxes.T
    reach = (boxes[:, 2:] - boxes[:, :2]) / 2 + 0.06
    around = boxes + jnp.concatenate([-reach, reach], axis=1)
    above = jnp.stack([top - 0.12, left, top + 0.01, right], axis=1)
    below = jnp.stack([bottom - 0.01, left, bottom + 0.12, right], axis=1)
    parts = [pooling.mask_mean(grid, regions.masks) for grid in grids]
    parts += [pooling.box_mean(grid, box) for grid in grids for box in (boxes, around)]
    parts += [pooling.box_mean(grids[1], box) for box in (above, below)]
    return jnp.concatenate([*parts, _geometry(regions)], axis=1)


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
