"""The levels of a pyramidal TIFF, of which only the wanted tiles are decoded.

A pyramid is the file's largest image alone. The photos of the slide and of its label, which may
show a patient's name, are never read.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC

from jcseg_jax.config.limits import MAX_BANDS, MAX_PIXELS, MAX_SLIDE_PIXELS
from jcseg_jax.data.rasters.descriptions import descriptions_of
from jcseg_jax.data.rasters.pixel_size import MICROMETRE, microscope_size
from jcseg_jax.data.rasters.raster import decoding
from jcseg_jax.data.rasters.tiff import orientation_of
from jcseg_jax.data.rasters.tiff_files import open_tiff
from jcseg_jax.data.rasters.window import Window, even_windows

_PHOTO = re.compile(r"thumbnail|preview|overview|macro|label|map", re.IGNORECASE)
_LARGEST_PHOTO, _LARGEST_TILE = 16_000_000, 1 << 28  # in pixels, and in bytes
_KINDS_OF_VALUES = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
_SIDE_AT_ONCE = 2048  # of a level's pixels, while they are averaged
_MPP = re.compile(r"\|\s*MPP\s*=\s*(\d+[.,]?\d*)")


class Level:
    """Its `downsample` is the side of its pixels in those of the full resolution."""

    def __init__(self, path: Path, series: Any, full_width: int) -> None:
        self._path, self._pages, page = path, list(series), series.keyframe
        self.shape, self._decode = (page.imagelength, page.imagewidth), page.decode
        self.tile_shape = page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth
        self.channels = len(self._pages) * page.samplesperpixel
        self.tile_bytes = math.prod(self.tile_shape) * self.channels * page.dtype.itemsize
        self._tiles = [-(-n // side) for n, side in zip(self.shape, self.tile_shape, strict=True)]
        self._planes, self._kind = page.shaped[0], page.dtype
        # A scanner leaves out the tiles in which it saw nothing.
        self._blank = 255 * (page.photometric != PHOTOMETRIC.MINISBLACK and page.dtype == np.uint8)
        # The sides are rounded, so their ratio is only nearly the factor.
        factor = round(ratio := full_width / page.imagewidth)
        self.downsample = factor if abs(full_width / factor - page.imagewidth) <= 1 else ratio

    def is_whole(self, file_bytes: int) -> bool:
        return all(
            len(page.dataoffsets)
            == len(page.databytecounts)
            == self._planes * math.prod(self._tiles)
            and np.add(page.dataoffsets, page.databytecounts).max() <= file_bytes
            for page in self._pages
        )

    def tile(self, row: int, column: int) -> np.ndarray:
        """(H, W, channels), which at the edges may be more than the level has."""
        planes = []
        with decoding(self._path, "a slide"), self._path.open("rb") as file:
            for page, plane in product(self._pages, range(self._planes)):
                index = (plane * self._tiles[0] + row) * self._tiles[1] + column
                file.seek(page.dataoffsets[index])
                values, _, shape = self._decode(
                    file.read(page.databytecounts[index]) or None,
                    index,
                    jpegtables=page.jpegtables,
                    jpegheader=page.keyframe.jpegheader,
                    _fullsize=True,
                )
                planes.append(np.full(shape, self._blank, self._kind) if values is None else values)
        return np.concatenate(planes, axis=3, dtype=self._kind)[0]


Tiles = Callable[[Level, int, int], np.ndarray]  # `Level.tile`, perhaps behind a cache


class Pyramid:
    """Attributes:
    fault: Why it cannot be read, if it cannot.
    """

    def __init__(self, path: Path, file: tifffile.TiffFile, scan: Any, others: list[Any]) -> None:
        self.page = page = scan.keyframe
        self.levels = [Level(path, series, page.imagewidth) for series in scan.levels]
        self.shape, self.channels = self.levels[0].shape, self.levels[0].channels
        self.is_paged, self.description = "C" in scan.axes, descriptions_of(file, [scan])[0]
        if stated := _MPP.search(page.description * page.is_svs):
            size = microscope_size([float(stated[1].replace(",", "."))] * 2, [MICROMETRE] * 2)
            self.description = self.description._replace(pixel_size=size)
        self.fault = ""
        if math.prod(self.shape) > MAX_SLIDE_PIXELS or self.channels > MAX_BANDS:
            self.fault = f"has over {MAX_SLIDE_PIXELS:,} pixels or {MAX_BANDS} channels. Crop it."
        elif not all(level.is_whole(file.filehandle.size) for level in self.levels):
            self.fault = "is truncated, and lacks some of its tiles. Copy it again."
        elif max(level.tile_bytes for level in self.levels) > _LARGEST_TILE:
            self.fault = "has tiles that do not fit in memory. Export it with smaller ones."
        elif any(_is_scan(other, scan) for other in others):
            self.fault = "holds several scans. Export each as a file of its own."

    def read(self, window: Window, downsample: int, tiles: Tiles = Level.tile) -> np.ndarray:
        """Each pixel is the mean of a square of `downsample`, from the coarsest level that serves.

        The window counts such pixels, and each of its cells is again a mean.
        """
        wanted = downsample * window.step
        fine_enough = (level for level in self.levels if level.downsample < 1.01 * wanted)
        level = max(fine_enough, key=lambda level: level.downsample)
        values = np.empty((*window.shape, self.channels), self.page.dtype)
        ratio, corner = wanted / level.downsample, np.divide(window[:2], window.step)
        for block in even_windows(window.shape, math.ceil(_SIDE_AT_ONCE / ratio)):
            start = (corner + block[:2]) * ratio
            end = start + np.multiply(block.shape, ratio)
            source = Window.between(*map(math.floor, start), *map(math.ceil, end))
            part = _pixels(level, source, tiles)
            if ratio != 1:
                box = (*(start - source[:2])[::-1], *(end - source[:2])[::-1])
                part = np.dstack([_means(band, block, box) for band in np.moveaxis(part, 2, 0)])
            values[block.slices()] = part
        return values


def pyramid_in(path: Path) -> Pyramid | None:
    """None for any other TIFF, also for a pyramid over depth or time, which is a stack."""
    status = path.stat()
    return _opened(path.absolute(), status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=32)
def _opened(path: Path, *stamp: int) -> Pyramid | None:
    with suppress(Exception), open_tiff(path, path) as file:  # Its decoder says what is wrong.
        scan, *others = sorted(file.series, key=lambda series: -_pixels_of(series))
        page, sides = scan.keyframe, zip(scan.axes, scan.shape, strict=True)
        is_flat = all(axis in "YXCS" or side == 1 for axis, side in sides)
        is_flat &= not any(other.shape == scan.shape for other in others)
        is_plain = page.photometric in _KINDS_OF_VALUES and orientation_of(page) == 1
        # Ventana's tiles overlap, and only GDAL knows its own marks for no data.
        is_plain &= scan.kind != "bif" and page.bitspersample >= 8
        is_plain &= "GDAL_NODATA" not in page.tags and not any(s.keyframe.is_mask for s in others)
        is_slide = scan.is_pyramidal or scan.kind == "svs" or _pixels_of(scan) > MAX_PIXELS
        if page.is_tiled and is_flat and is_plain and is_slide:
            return Pyramid(path, file, scan, others)
    return None


def _pixels_of(series: Any) -> int:
    return int(series.keyframe.imagelength * series.keyframe.imagewidth)


def _is_scan(other: Any, scan: Any) -> bool:
    """Converters may give the photos levels too, and no names, but never the scan's pixel size."""
    if other.keyframe.is_reduced or _PHOTO.search(other.name):
        return False
    ours, theirs = (said.pixel_size for said in descriptions_of(scan.parent, [scan, other]))
    return _pixels_of(other) > _LARGEST_PHOTO or bool(
        scan.kind == "ome" and ours and ours == theirs
    )


def _pixels(level: Level, window: Window, tiles: Tiles) -> np.ndarray:
    """Beyond the level's end, its last pixels are repeated."""
    (height, width), (rows, columns) = level.shape, level.tile_shape
    corner = min(window.top, height - 1), min(window.left, width - 1)
    inside = Window(*corner, *window.shape).overlap(Window.whole(level.shape))

    def part(row: int, column: int) -> np.ndarray:
        place = Window(row * rows, column * columns, rows, columns)
        return tiles(level, row, column)[inside.overlap(place).slices(place)]

    down = range(inside.top // rows, -(-inside.bottom // rows))
    across = range(inside.left // columns, -(-inside.right // columns))
    values = np.vstack([np.hstack([part(row, column) for column in across]) for row in down])
    beyond = (0, window.rows - inside.rows), (0, window.columns - inside.columns), (0, 0)
    return np.pad(values, beyond, "edge")


def _means(band: np.ndarray, block: Window, box: Any) -> np.ndarray:
    picture = Image.fromarray(band if band.dtype == np.uint8 else band.astype(np.float32))
    means = np.asarray(picture.resize(block.shape[::-1], Image.Resampling.BOX, box))
    return means if band.dtype in (np.uint8, np.float32, np.float64) else means.round()
