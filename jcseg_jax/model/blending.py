"""Tiles' scores -> an image's, without a seam."""

from collections.abc import Iterable, Iterator

import numpy as np

from jcseg_jax.features.tiles import GRID_STEP, Tile, grid_shape, tile_starts


def blend(
    scored: Iterable[tuple[Tile, np.ndarray]], strip: slice | None = None
) -> Iterator[np.ndarray]:
    """For an image's tiles, row by row: the scores on its grid, as bands of rows from the top.

    With a `strip` of the grid's columns, the tiles are those that reach into it.
    """
    band, top = None, 0
    for tile, scores in scored:
        rows, columns = tile.cells
        scores = scores[: rows.stop - rows.start, : columns.stop - columns.start]
        strip = strip or slice(0, grid_shape(tile.working)[1])
        if tile.inside == tile.working:
            yield scores[:, strip]
            return
        if band is None:
            down, across = map(blend_weights, tile.working, tile.shape)
            band = np.zeros((len(scores), strip.stop - strip.start, scores.shape[2]), np.float32)
        if rows.start > top:
            done, top = rows.start - top, rows.start
            yield band[:done]
            band = np.concatenate([band[done:], np.zeros_like(band[:done])])
        first, last = max(columns.start, strip.start), min(columns.stop, strip.stop)
        own = slice(first - columns.start, last - columns.start)
        weights = np.outer(down[tile.top], across[tile.left][own])[..., None]
        band[:, first - strip.start : last - strip.start] += scores[:, own] * weights
    assert band is not None
    yield band


def blend_weights(length: int, side: int) -> dict[int, np.ndarray]:
    """For each start along one axis, the tile's share in each of its cells. They sum to one.

    A tile's share falls to zero at its edges, where it has seen the least, so there is no seam.
    """
    cells, starts = min(side, length) // GRID_STEP, tile_starts(length, side)
    ramp = np.minimum(np.arange(cells), np.arange(cells)[::-1]) + 0.5
    total = np.zeros(length // GRID_STEP)
    for start in starts:
        total[start // GRID_STEP :][:cells] += ramp
    return {
        start: (ramp / total[start // GRID_STEP :][:cells]).astype(np.float32) for start in starts
    }
