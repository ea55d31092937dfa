"""A map that does not fit in memory, which is read and scored in upright strips.

The tiles and their blending are those of the whole map, so the strips leave no seam.
"""

import math
import threading
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from jcseg_jax.calibration.upsampling import Scores
from jcseg_jax.data.conversion import Conversion
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import render
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering, extent_of
from jcseg_jax.features.tiles import Tile, grid_shape, window_of
from jcseg_jax.model.blending import ScoredTile, blended, tiles_for
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.runtime.progress import track

BLOCK = 256  # Strips start at multiples of it, as the blocks of a GeoTIFF do.
STRIP_BYTES = 64 << 20  # for one row of a strip's tiles, as stored values and as scores
OVERVIEW_CELLS = 2_000_000


class LargeMap:
    """Its `overview` holds the cells of `Window.whole(shape, OVERVIEW_CELLS)`."""

    def __init__(
        self, scene: Scene, reading: ImageReading, conversion: Conversion, overview: Rendering
    ) -> None:
        self._scene, self._reading, self._conversion = scene, reading, conversion
        self.shape, self.extent = scene.shape, extent_of(scene.shape, conversion.zoom)
        self.overview, self.unlike = overview, overview.unlike
        self._columns: tuple[int, ...] = ()  # that the tiles of the current strip span
        self._read_rows, self._lock = lru_cache(3)(scene.read), threading.Lock()

    def crop(self, window: Window) -> Rendering:
        name = str(self._scene.path)
        return render(self._read(window), name, self._reading, conversion=self._conversion)

    def missing_in(self, window: Window) -> np.ndarray | None:
        return self._conversion.selected(self._read(window), self._reading).missing

    def scores(self, scorer: PixelScorer) -> Iterator[Scores]:
        """Strip by strip, and from the top of each."""
        tiles = scorer.resolution.tiles(self.extent)
        strips = self._strips(tiles[0], len(scorer.head.learned))
        groups = [tiles_for(strip, self.shape, tiles) for strip in strips]

        def scored(group: list[Tile]) -> Iterator[ScoredTile]:
            first, last = (window_of(self.shape, group[end])[0] for end in (0, -1))
            self._columns = first.left, last.right
            return scorer.scored(self, group)

        name, count = Part.of(self._scene.path).file.name, sum(map(len, groups))
        every = track(chain.from_iterable(map(scored, groups)), name, count)
        for strip, group in zip(strips, groups, strict=True):
            yield from blended(islice(every, len(group)), self.shape, strip)
        next(every, None)  # Ends the bar.
        self._columns = ()

    def _read(self, window: Window) -> Raster:
        """With all of the strip's rows at once, since a file without tiles stores whole rows."""
        if window.step > 1:
            return self._scene.read(window)
        edges = window.left, window.right, *self._columns
        rows = Window.between(window.top, min(edges), window.bottom, max(edges))
        with self._lock:
            return self._read_rows(rows).crop(window.slices(rows))

    def _strips(self, tile: Tile, classes: int) -> list[Window]:
        (height, width), scene = self.shape, self._scene
        stored = tile.inside[0] * height / tile.working[0] * scene.bands * scene.value_bytes
        scores = 4 * classes * grid_shape(tile.inside)[0] * grid_shape(tile.working)[1] / width
        count = math.ceil(width * (stored + scores) / STRIP_BYTES)
        # A strip much narrower than a tile would have that tile encoded many times.
        side = max(width / count, tile.inside[1] * width / tile.working[1] / 2)
        side = BLOCK * math.ceil(side / BLOCK)
        lefts = range(0, width, side)
        return [Window.between(0, left, height, min(left + side, width)) for left in lefts]
