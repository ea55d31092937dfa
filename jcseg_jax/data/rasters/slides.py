"""A slide is a map without a place. Its coordinates are the pixels of its full resolution."""

import math
import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from jcseg_jax.config.limits import MAX_MAP_PIXELS
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import Grid, Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.raster import Raster, check_size
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import has, require

if TYPE_CHECKING:
    from jcseg_jax.data.rasters.glass import Glass

USUAL_RESOLUTION = "1um"  # where neither a model nor polygons say what is needed
_MOST_COARSER = 1.25  # than the pixels that are asked for
_CACHED_BYTES = 96 << 20  # Measuring reads a row of tiles in many thin bands.


class Slide(Scene):
    """At the downsample that its path names, or else at full resolution. Glass has no data.

    `stated` is the size of its finest pixels, in place of the file's if it is a length.
    """

    def __init__(self, path: Path, stated: PixelSize | None = None) -> None:
        from jcseg_jax.data.rasters.pyramids import Level, pyramid_in  # Slow to import.

        part = Part.of(path)
        require("geo", part.file, "rasterio")
        import rasterio

        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        if not (pyramid := pyramid_in(part.file)) or pyramid.fault:
            fault = pyramid.fault if pyramid else "is no longer a slide. Put it back."
            raise InputError(f"{part.file}: {fault}")
        self._pyramid, self.downsample = pyramid, part.downsample or 1
        self.path = Part(part.file, downsample=self.downsample).path
        height, width = (max(1, side // self.downsample) for side in pyramid.shape)
        self.grid = Grid((height, width), None, rasterio.Affine.scale(self.downsample))
        self.shape, self.bands = self.grid.shape, pyramid.channels
        if part.downsample:
            check_size(self.path, *self.shape, MAX_MAP_PIXELS)
        self.value_bytes = pyramid.page.dtype.itemsize
        self.gcps, self.rpcs, self.no_data = ((), None), None, None
        self._finest = stated if stated and stated.metres else pyramid.description.pixel_size
        self.pixel_size = part.pixel_size(self._finest)
        self.description = pyramid.description._replace(pixel_size=self.pixel_size)
        self._tiles = lru_cache(_CACHED_BYTES // pyramid.levels[0].tile_bytes)(Level.tile)

    def is_empty(self, window: Window) -> bool:
        return bool(self._glass and self._glass.surely_within(window, self.downsample).all())

    def _stored(self, window: Window) -> Raster:
        from jcseg_jax.data.rasters.tiff import raster_of_page

        pyramid = self._pyramid
        values = pyramid.read(window, self.downsample, self._tiles)
        is_glass = self._glass.within(window, self.downsample) if self._glass else None
        raster = raster_of_page(values, pyramid.page, False, pyramid.is_paged, is_glass)
        if not raster.has_alpha:
            return raster
        missing = (values[..., -1] == 0) | (False if raster.missing is None else raster.missing)
        return replace(raster, missing=missing)

    @property
    def _glass(self) -> "Glass | None":
        from jcseg_jax.data.rasters.glass import glass_of

        return glass_of(self._pyramid, self._finest)


def scene_at(path: Path, stated: PixelSize | None = None) -> Scene:
    """A map, or a `Slide` with the `stated` size."""
    return Slide(path, stated) if header_of(Part.of(path).file).is_slide else Scene(path)


def at_resolution(path: Path, resolution: str | None, stated: PixelSize | None = None) -> Path:
    """The path of a slide at the power of two that suits the resolution. Any other path stays.

    `stated` is the size of its finest pixels, in place of the file's. Without either, or without
    a `resolution`, it is read at full resolution.
    """
    part = Part.of(path)
    if part.downsample or part.window or not (header_of(part.file).is_slide and has("rasterio")):
        return path
    size, factor = stated or Slide(path).pixel_size, 1.0
    if resolution and not (wanted := parse_pixel_size(resolution).metres):
        raise InputError(f"data.resolution: '{resolution}' needs a unit of length, as in 0.5um.")
    if resolution and wanted and size and size.metres:
        factor = max(1, _MOST_COARSER * wanted[1] / size.metres[1])
    return part._replace(downsample=2 ** math.floor(math.log2(factor))).path
