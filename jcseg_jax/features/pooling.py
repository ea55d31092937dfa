"""Ways to summarise a feature map (rows, columns, channels) over regions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def mask_mean(
    grid: Float[Array, "rows columns channels"], masks: Float[Array, "regions height width"]
) -> Float[Array, "regions channels"]:
    """The mean under each mask, where each place takes the value of its nearest grid point.

    The grid's outer points lie on the image's border.
    """

    def cells(axis: int) -> Array:
        edges = jnp.linspace(0, 1, masks.shape[axis + 1] + 1)
        return _shares(edges[:-1], edges[1:], grid.shape[axis])

    weights = jnp.einsum("nhw,hr,wc->nrc", masks, cells(0), cells(1), precision="highest")
    return _weighted_sum(grid, weights) / jnp.maximum(masks.sum(axis=(1, 2)), 1e-12)[:, None]


def box_mean(
    grid: Float[Array, "rows columns channels"], boxes: Float[Array, "regions 4"]
) -> Float[Array, "regions channels"]:
    """As `mask_mean`, for boxes given as fractions of the image."""
    # With the regions last, the product of the shares runs along whole vectors.
    rows, columns = (_shares(boxes[:, i], boxes[:, i + 2], grid.shape[i]).T for i in range(2))
    return _weighted_sum(grid, (rows[:, None] * columns[None]).reshape(-1, len(boxes)).T)


def _shares(starts: Array, ends: Array, points: int) -> Array:
    """(stretches, points): how much of each stretch of a side is nearest to each grid point."""
    borders = ((np.arange(points + 1) - 0.5) / (points - 1)).clip(0, 1)[None]
    lengths = jnp.diff(jnp.clip(borders, starts[:, None], ends[:, None]), axis=1)
    return lengths / jnp.maximum(lengths.sum(axis=1, keepdims=True), 1e-12)


def _weighted_sum(grid: Array, weights: Array) -> Array:
    weights = weights.reshape(len(weights), -1)
    return jnp.matmul(weights, grid.reshape(-1, grid.shape[2]), precision="highest")


def pixel_boxes(boxes: Array, height: int, width: int) -> Array:
    """Whole-pixel boxes, at least one pixel wide, from fractions of the image."""
    sides = jnp.array([[height, width]])
    first = jnp.minimum(jnp.round(boxes[:, :2] * sides), sides - 1)
    last = jnp.maximum(jnp.round(boxes[:, 2:] * sides), first + 1)
    return jnp.concatenate([first, last], axis=1).astype(jnp.int32)


def warp(image: Array, boxes: Array, side: int) -> Array:
    """R-CNN's input: each whole-pixel box resized bilinearly to (side, side)."""

    def resample(pixels: Array, first: Array, end: Array) -> Array:
        centres = (jnp.arange(side) + 0.5) * ((end - first) / side) - 0.5
        centres = jnp.clip(centres, 0, end - first - 1)
        below = jnp.floor(centres).astype(jnp.int32)
        share = (centres - below)[:, None, None]
        above = jnp.minimum(below + 1, end - first - 1)
        return pixels[first + below] * (1 - share) + pixels[first + above] * share

    def one(box: Array) -> Array:
        rows = resample(image, box[0], box[2])
        return resample(rows.swapaxes(0, 1), box[1], box[3]).swapaxes(0, 1)

    return jax.vmap(one)(boxes)


def roi_max_pool(grid: Array, boxes: Array, stride: int, side: int = 7) -> Array:
    """Fast R-CNN's pooling: (regions, side, side, channels) maxima of a non-negative grid.

    `boxes` are in whole pixels. Their first and last pixels are rounded to cells, and a bin that
    falls outside the grid is zero.
    """

    def bins(first: Array, end: Array, cells: int) -> Array:
        first, last = (first + stride // 2) // stride, (end - 1 + stride // 2) // stride
        length, steps = last - first + 1, jnp.arange(side)[:, None]
        offset = jnp.arange(cells)[None] - first
        return (offset >= steps * length // side) & (offset < -(-(steps + 1) * length // side))

    def one(box: Array) -> Array:
        rows, columns = bins(box[0], box[2], grid.shape[0]), bins(box[1], box[3], grid.shape[1])
        strips = jnp.where(rows[:, :, None, None], grid[None], 0).max(axis=1)
        return jnp.where(columns[None, :, :, None], strips[:, None], 0).max(axis=2)

    return jax.lax.map(jax.checkpoint(one), boxes)
