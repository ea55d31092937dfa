"""What the page is sent of an image: windows on it, its thumbnail, its regions, and its map."""

import io
import threading
import zlib
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.intensity import Range
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.paint.channels import (
    Channel,
    Spreads,
    composed,
    ranges_of,
    spreads_of,
    usual_channels,
)

Channels = Sequence[Channel]
_LOSSLESS_CELLS, _THUMBNAIL, _KEPT_THUMBNAILS = 1_100_000, (192, 144), 1000
_MOST_REGION_CELLS, _SUPERPIXELS = 1_000_000, 2500
_MAP_CELLS, _SAMPLED_PARTS, _SOUGHT_IMAGES = 100_000, 5, 20


class Pictures:
    """Where `channels` are not as many as the image has, its usual ones are taken."""

    def __init__(self, images: Images) -> None:
        self._images, self._decoding = images, threading.Lock()
        self._last, self._whole = lru_cache(1)(self._read), lru_cache(1)(self._composed)
        self._samples = lru_cache(_KEPT_THUMBNAILS)(self._sampled)
        self._map = lru_cache(2)(self._shrunk)
        self.thumbnail = lru_cache(_KEPT_THUMBNAILS)(self._thumbnail)

    def facts(self, index: int) -> dict[str, Any]:
        with self._decoding:
            raster, ranges = self._last(index)
        height, width = raster.values.shape[:2]
        return {
            "width": width,
            "height": height,
            "channels": [channel.model_dump() for channel in self._usual(raster)],
            "ranges": ranges,
            "band_names": raster.band_names,
            "no_data": 0 if raster.missing is None else float(raster.missing.mean()),
            "is_window": bool(self._part(index).window),
        }

    def first(self) -> int:
        """The image to open on. A map's first windows often have no data."""
        for index in range(min(len(self._images), _SOUGHT_IMAGES)):
            with suppress(InputError):
                facts = self.facts(index)
                if facts["is_window"] and facts["no_data"] > 0.5:
                    windows = self.overview(index)[0]["windows"]
                    return min(windows, key=lambda window: round(window["no_data"], 1))["image"]
                if facts["no_data"] < 1:
                    return index
        return 0

    def photo(self, index: int, window: Window, channels: Channels = ()) -> bytes:
        """Lossless unless it is large, since more contrast would show JPEG's blocks."""
        part = self._crop(index, window, channels)
        is_small = window.rows * window.columns <= _LOSSLESS_CELLS
        return _encoded(part, None if is_small or max(part.size) > 65_000 else 95)

    def regions(
        self, index: int, window: Window, channels: Channels = ()
    ) -> tuple[np.ndarray, list[int]]:
        """Each cell's superpixel, and each region's parent in the hierarchy that sees colour."""
        from jcseg_jax.regions.proposals.search import selective_search  # Slow to import.

        if (cells := window.rows * window.columns) > _MOST_REGION_CELLS:
            raise InputError(f"Regions are found in {_MOST_REGION_CELLS:,} cells at most.")
        part = np.array(self._crop(index, window, channels).convert("RGB"))
        low, high = np.quantile(part[::4, ::4], [0.001, 0.999])
        # Edges are judged by grey levels, of which a dim image uses few.
        part = ((part - low) * (255 / max(high - low, 32))).clip(0, 255).astype(np.uint8)
        forest = selective_search(part, scale=50, min_size=max(12, cells // _SUPERPIXELS))
        return forest.superpixels.astype("<u2"), forest.parents[0].tolist()

    def overview(self, index: int) -> tuple[dict[str, Any], bytes]:
        """Of the map that the image is a window of: its size, all its windows, and its picture."""
        if not (part := self._part(index)).window:
            raise InputError(f"{self._images.name(index)}: is no window of a map.")
        (shape, step, raster), windows = self._map(part._replace(window=None).path), []
        for image in self._siblings[part.file]:
            top, left, rows, columns, _ = self._part(image).window or Window.whole(shape)
            cells = Window(top // step, left // step, -(-rows // step), -(-columns // step))
            no_data = 0 if raster.missing is None else float(raster.missing[cells.slices()].mean())
            windows.append({"image": image, "box": [left, top, columns, rows], "no_data": no_data})
        picture = composed(raster, self._usual(raster), ranges_of(raster))
        return {"width": shape[1], "height": shape[0], "windows": windows}, _encoded(picture, 85)

    def _crop(self, index: int, window: Window, channels: Channels) -> Image.Image:
        with self._decoding:
            picture = self._whole(index, tuple(channels))
        right, bottom = min(window.right, picture.width), min(window.bottom, picture.height)
        return picture.reduce(window.step, (window.left, window.top, right, bottom))

    def _composed(self, index: int, channels: Channels) -> Image.Image:
        raster, ranges = self._last(index)
        fits = len(channels) == raster.bands
        return composed(raster, channels if fits else self._usual(raster), ranges)

    def _thumbnail(self, index: int) -> bytes:
        raster, ranges = self._read(index)
        every = slice(None, None, max(1, max(raster.values.shape[:2]) // (8 * _THUMBNAIL[0])))
        picture = composed(raster.crop((every, every)), self._usual(raster), ranges)
        picture.thumbnail(_THUMBNAIL)
        return _encoded(picture, 80)

    def _read(self, index: int) -> tuple[Raster, list[Range]]:
        """Other slices or windows of its file count too, or an empty one would show its noise."""
        stored, file = self._images.raster(index), self._part(index).file
        raster = self._showable(stored)
        if raster.missing is None or not raster.missing.all():
            self._images.rendered(index, stored)  # What no model can read is not to be painted.
        others = self._samples(file) if len(self._siblings.get(file, ())) > 1 else []
        return raster, ranges_of(raster, others)

    def _sampled(self, file: Path) -> list[Spreads]:
        spreads, parts = [], self._siblings[file]
        for share in np.array_split(parts, min(len(parts), _SAMPLED_PARTS)):
            with suppress(InputError):
                raster = self._images.raster(int(share[len(share) // 2]))
                spreads.append(spreads_of(self._showable(raster)))
        return spreads

    def _shrunk(self, path: Path) -> tuple[Size, int, Raster]:
        scene = Scene(path)
        window = Window.whole(scene.shape, _MAP_CELLS)
        return scene.shape, window.step, self._showable(scene.read(window))

    def _showable(self, raster: Raster) -> Raster:
        return with_missing(raster, self._images.reading).in_colours()

    def _usual(self, raster: Raster) -> Channels:
        return usual_channels(raster, self._images.reading.bands)

    def _part(self, index: int) -> Part:
        return Part.of(self._images.path(index) or Path())

    @cached_property
    def _siblings(self) -> dict[Path, list[int]]:
        images = defaultdict(list)
        for index, path in enumerate(self._images.files):
            images[Part.of(path).file].append(index)
        return images


def packed(plane: np.ndarray) -> bytes:
    return zlib.compress(np.ascontiguousarray(plane).data, 1)


def _encoded(picture: Image.Image, quality: int | None) -> bytes:
    file = io.BytesIO()
    if quality and picture.mode == "RGB":
        picture.save(file, "jpeg", quality=quality, subsampling=0)
    else:
        picture.save(file, "png", compress_level=1)
    return file.getvalue()
