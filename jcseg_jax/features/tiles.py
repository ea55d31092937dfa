"""How large an image is when the backbone sees it, and the tiles in which it is seen.

An image is resized to its *working shape*, whose sides are multiples of 32. A *tile* is a window
on that. Scores live on a *grid* with one cell for each 2 x 2 working pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Prepared, Rendering

Shape = tuple[int, int]
Box = tuple[float, float, float, float]  # left, top, right and bottom
GRID_STEP = 2
# The backbone's coarsest stride. Tiles start at multiples of it, so their maps line up.
UNIT = 32
LARGEST_TILE = 832
_OVERLAP = 96
# Pillow first averages whole blocks, until an image has under twice this factor left to shrink.
REDUCING_GAP = 3
ASPECTS = (1 / 2, 3 / 4, 1.0, 4 / 3, 2.0)
# The axes along which each view of a tile is mirrored. The second suits scenes too.
FLIPS = ((), (1,), (0,), (0, 1))


class Tile(NamedTuple):
    """In working pixels. A tile that is larger than its image is filled up by mirroring."""

    top: int
    left: int
    shape: Shape
    working: Shape

    @property
    def inside(self) -> Shape:
        """The shape of the part that lies in the image."""
        return (
            min(self.shape[0], self.working[0] - self.top),
            min(self.shape[1], self.working[1] - self.left),
        )

    @property
    def cells(self) -> tuple[slice, slice]:
        """That part, on the image's grid."""
        (rows, columns), (top, left) = grid_shape(self.inside), grid_shape((self.top, self.left))
        return slice(top, top + rows), slice(left, left + columns)

    def filled_up(self, grid: np.ndarray, value: int) -> np.ndarray:
        """A grid of the tile's own shape, with `value` wherever it lies beyond the image."""
        rows, columns = grid_shape(self.inside)
        whole = np.full(grid_shape(self.shape), value, np.int16)
        whole[:rows, :columns] = grid[:rows, :columns]
        return whole

    @property
    def heights(self) -> np.ndarray:
        """Where the rows of the coarsest map lie, from 0 at the image's top to 1 at its bottom."""
        rows = self.top + np.arange(0, self.shape[0] + 1, UNIT, dtype=np.float32)
        return rows / self.working[0]


@dataclass(frozen=True)
class Resolution:
    """Either every image is enlarged by `scale`, or each is fitted to about `size` x `size`."""

    scale: float | None = None
    size: int | None = None
    tile: Shape = (640, 640)

    def __post_init__(self) -> None:
        positive = (self.scale or self.size or 0) > 0 and (self.scale is None or self.size is None)
        if not positive or any(side < UNIT or side % UNIT for side in self.tile):
            raise ValueError(f"{self} needs a scale or a size, and tiles in multiples of {UNIT}")

    @property
    def is_one_tile(self) -> bool:
        return bool(self.size and self.size <= LARGEST_TILE)

    def working_shape(self, shape: tuple[int, ...]) -> Shape:
        if self.size:
            return canvas_shape(shape[0], shape[1], self.size)
        assert self.scale
        height, width = (UNIT * max(1, round(side * self.scale / UNIT)) for side in shape[:2])
        return height, width

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        """Row by row."""
        working = self.working_shape(shape)
        tile = working if self.is_one_tile else self.tile
        tops, lefts = map(tile_starts, working, tile)
        return [Tile(top, left, tile, working) for top in tops for left in lefts]

    def unfitted(self, shapes: Sequence[Shape]) -> "Resolution":
        """One scale for all sizes, if one treats images of these shapes just as this does."""
        working = self.working_shape(shapes[0])
        scaled = Resolution(math.sqrt(math.prod(working) / math.prod(shapes[0]))).tiled_for(shapes)
        is_alike = all(scaled.tiles(shape) == self.tiles(shape) for shape in set(shapes))
        return scaled if is_alike else self

    def tiled_for(self, shapes: Sequence[Shape]) -> "Resolution":
        """With the one tile shape that covers such images with the fewest pixels."""
        workings = np.array([self.working_shape(shape) for shape in shapes])
        workings, counts = np.unique(workings, axis=0, return_counts=True)
        sides = np.arange(LARGEST_TILE, 4 * UNIT - 1, -UNIT).tolist()
        rows, columns = (
            np.array([[side * len(tile_starts(n, side)) for side in sides] for n in lengths])
            for lengths in workings.T.tolist()
        )
        costs = (counts[:, None] * rows).T @ columns
        row, column = divmod(int(costs.argmin()), len(sides))
        return Resolution(self.scale, self.size, (sides[row], sides[column]))


def canvas_shape(height: int, width: int, size: int) -> tuple[int, int]:
    """The canvas of about `size` x `size` pixels whose shape is nearest to the image's."""
    root = math.sqrt(min(ASPECTS, key=lambda aspect: abs(math.log(aspect * height / width))))
    return max(1, round(size / root / 32)) * 32, max(1, round(size * root / 32)) * 32


def grid_shape(working: Shape) -> Shape:
    return working[0] // GRID_STEP, working[1] // GRID_STEP


def tile_starts(length: int, side: int) -> list[int]:
    """Evenly spread, with overlap, and with the last tile ending where the image ends."""
    if length <= side:
        return [0]
    gaps = math.ceil((length - side) / (side - overlap_of(side)))
    return [UNIT * ((length - side) // UNIT * index // gaps) for index in range(gaps + 1)]


def overlap_of(side: int) -> int:
    return min(_OVERLAP, UNIT * math.ceil(side / UNIT / 4), side - UNIT)


def cut(image: Prepared, tile: Tile, factor: float = 1.0) -> np.ndarray:
    """The tile's colours, at `factor` times the working resolution."""
    part, box = _around(image, tile, factor)
    return _resized(part.rgb, box, tile, factor)


def canvas_of(image: Prepared, tile: Tile) -> np.ndarray:
    """What an encoder takes: the colours, and as floats the image's bands behind them, if any."""
    part, box = _around(image, tile, 1)
    colours, bands = _resized(part.rgb, box, tile, 1), part.bands()
    if bands is None:
        return colours
    planes = [_resized(band, box, tile, 1) for band in np.moveaxis(bands, 2, 0)]
    return np.dstack([colours, *planes])


def window_of(shape: Shape, tile: Tile, factor: float = 1.0) -> tuple[Window, Box]:
    """The image's pixels that resizing reads for a tile, and the tile's place among them."""
    down, across = shape[0] / tile.working[0], shape[1] / tile.working[1]
    top, bottom = tile.top * down, min((tile.top + tile.inside[0]) * down, shape[0])
    left, right = tile.left * across, min((tile.left + tile.inside[1]) * across, shape[1])
    margin = math.ceil(3 * max(1, down / factor, across / factor))
    edges = int(top) - margin, int(left) - margin, int(bottom) + margin, int(right) + margin
    window = Window.between(*edges).overlap(Window.whole(shape))
    return window, (left - window.left, top - window.top, right - window.left, bottom - window.top)


def _around(image: Prepared, tile: Tile, factor: float) -> tuple[Rendering, Box]:
    window, box = window_of(image.shape, tile, factor)
    return image.crop(window).filled(), box


def _resized(values: np.ndarray, box: Box, tile: Tile, factor: float) -> np.ndarray:
    (rows, columns), whole = scaled(tile.inside, factor), scaled(tile.shape, factor)
    picture = Image.fromarray(np.ascontiguousarray(values))
    part = picture.resize((columns, rows), Image.Resampling.BICUBIC, box, reducing_gap=REDUCING_GAP)
    missing = (0, whole[0] - rows), (0, whole[1] - columns), (0, 0)
    return np.pad(np.asarray(part), missing[: values.ndim], "symmetric")


def scaled(shape: Shape, factor: float) -> Shape:
    return max(1, round(shape[0] * factor)), max(1, round(shape[1] * factor))
