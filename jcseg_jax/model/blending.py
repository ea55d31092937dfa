"""Tiles' scores -> an image's, without a seam."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from jcseg_jax.calibration.upsampling import GridScores, cells_for, enlarged_bands
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.features.tiles import GRID_STEP, Tile, grid_shape, tile_starts

ScoredTile = tuple[Tile, np.ndarray]


def tiles_for(window: Window, shape: Size, tiles: list[Tile]) -> list[Tile]:
    """Those of an image's tiles that a window's scores depend on."""
    cells = cells_for(window, shape, grid_shape(tiles[0].working))
    return [tile for tile in tiles if all(cells.overlap(Window.of(tile.cells)).shape)]


def blended(scored: Iterable[ScoredTile], shape: Size, window: Window) -> Iterator[GridScores]:
    """A window's scores from the top, given those of its tiles, row by row."""
    first = next(scored := iter(scored))
    grid = grid_shape(first[0].working)
    bands = blend(chain([first], scored), cells_for(window, shape, grid))
    return enlarged_bands(bands, window, shape, grid)


def blend(scored: Iterable[ScoredTile], cells: Window | None = None) -> Iterator[np.ndarray]:
    """The scores on the image's grid, or on some of its `cells`, as bands of rows from the top."""
    band = None
    for tile, scores in scored:
        cells, inside = cells or Window.whole(grid_shape(tile.working)), Window.of(tile.cells)
        shared = inside.overlap(cells)
        if not all(shared.shape):
            continue
        rows, columns = shared.slices(inside)
        if tile.inside == tile.working:
            yield scores[rows, columns]
            return
        if band is None:
            down, across = map(blend_weights, tile.working, tile.shape)
            band, top = np.zeros((0, cells.columns, scores.shape[2]), np.float32), cells.top
        if shared.top > top:
            yield band[: shared.top - top]
            band, top = band[shared.top - top :], shared.top
        if len(band) < shared.rows:
            band = np.pad(band, [(0, shared.rows - len(band)), (0, 0), (0, 0)])
        weights = np.outer(down[tile.top][rows], across[tile.left][columns])
        band[:, shared.slices(cells)[1]] += scores[rows, columns] * weights[..., None]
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
