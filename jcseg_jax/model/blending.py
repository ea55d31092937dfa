"""Tiles' scores -> an image's, without a seam."""

from collections.abc import Iterable, Iterator

import numpy as np

from jcseg_jax.features.tiles import GRID_STEP, Tile, grid_shape, tile_starts


def blend(scored: Iterable[tuple[Tile, np.ndarray]]) -> Iterator[np.ndarray]:
    """For an image's tiles, row by row: the scores on its grid, as bands of rows from the top."""
    band, top = None, 0
    for tile, scores in scored:
        rows, columns = tile.cells
        scores = scores[: rows.stop - rows.start, : columns.stop - columns.start]
        if tile.inside == tile.working:
            yield scores
            return
        if band is None:
            down, across = map(blend_weights, tile.working, tile.shape)
            band = np.zeros((len(scores), grid_shape(tile.working)[1], scores.shape[2]), np.float32)
        if rows.start > top:
            done, top = rows.start - top, rows.start
            yield band[:done]
            band = np.concatenate([band[done:], np.zeros_like(band[:done])])
        band[:, columns] += scores * np.outer(down[tile.top], across[tile.left])[..., None]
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
