"""Ways to summarise a feature map (rows, columns, channels) over regions."""

from functools import reduce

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

    def centres(first: Array, end: Array) -> Array:
        places = (jnp.arange(side) + 0.5) * ((end - first) / side) - 0.5
        return first + jnp.clip(places, 0, end - first - 1)

    def crop(box: Array) -> Array:
        # Whole rows are quick to gather. Single pixels are not, so the columns take a product.
        share, above = jnp.modf(centres(box[0], box[2]))
        top, bottom = (planes.at[above.astype(jnp.int32) + n].get(mode="clip") for n in range(2))
        rows = top + (bottom - top) * share[:, None, None]
        gaps = jnp.arange(image.shape[1])[:, None] - centres(box[1], box[3])[None]
        weights = jnp.maximum(0, 1 - jnp.abs(gaps))
        return jnp.matmul(rows, weights, precision="highest").swapaxes(1, 2)

    planes = image.swapaxes(1, 2)
    return jax.vmap(crop)(boxes)


def roi_max_pool(grid: Array, boxes: Array, stride: int, side: int = 7) -> Array:
    """Fast R-CNN's pooling: (regions, side, side, channels) maxima of a non-negative grid.

    `boxes` are in whole pixels. Their first and last pixels are rounded to cells, and a bin that
    falls outside the grid is zero.
    """

    # A bin is the union of two runs a side, whose length is a power of two.
    levels = [(-(-(cells + 1) // side) + 1).bit_length() for cells in grid.shape[:2]]
    table = jnp.pad(grid, ((0, 1), (0, 1), (0, 0)))
    table = _run_maxima(_run_maxima(table, levels[1]), levels[0])

    def runs(axis: int) -> tuple[Array, tuple[Array, Array]]:
        """(regions, side): the level of each bin's runs, and where the two start."""
        first = (boxes[:, axis, None] + stride // 2) // stride
        length = (boxes[:, axis + 2, None] - 1 + stride // 2) // stride - first + 1
        steps = jnp.arange(side)[None]
        start, end = first + steps * length // side, first - (-(steps + 1) * length // side)
        level = 31 - jax.lax.clz(end - start)
        return level, (start, end - (1 << level))

    (down, tops), (across, lefts) = runs(0), runs(1)
    corners = (
        table[down[:, :, None], across[:, None], top[:, :, None], left[:, None]]
        for top in tops
        for left in lefts
    )
    # Fused with what follows, the gathers would fetch one number at a time.
    return reduce(jnp.maximum, jax.lax.optimization_barrier(list(corners)))


def _run_maxima(values: Array, levels: int) -> Array:
    """Along a new first axis: the maxima of the 1, 2, 4, ... places of axis 1 from each one on."""
    maxima = [values]
    for level in range(levels - 1):
        # What wraps around belongs to runs that no bin has.
        maxima.append(jnp.maximum(maxima[-1], jnp.roll(maxima[-1], -(1 << level), 1)))
    return jnp.stack(maxima)
