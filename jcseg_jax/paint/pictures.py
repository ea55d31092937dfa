"""What the page is sent of an image: windows on it, its thumbnail, its regions, and its map.

Each channel is shown in its own colour and contrast. None of this changes what a model reads.
"""

import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageChops, ImageColor
from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.images import encoded
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.intensity import Range
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.raster import COLOURS, Raster
from jcseg_jax.data.rasters.slides import scene_at
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.paint.state import Colour

_TINTS, _WHITE = ("#ff0000", "#00ff00", "#0000ff", "#ff00ff", "#00ffff", "#ffff00"), "#ffffff"
# Bytes are shown as they are, unless all are below `_DARK`, or a channel is `_FAINT` times dimmer
# than another. Fewer levels than `_FEWEST_LEVELS` are noise.
_DARK, _FAINT, _FEWEST_LEVELS = 128, 8, 8
# A map's white lies at most this many times as far above its median as its black lies below.
_CLOUD_SPREADS = 6
# Noise alone spans six of its standard deviations. Such a channel is left dim, for spots to show.
_NOISE_SPAN, _NOISE_RANGE = 7, 16
# A slice has its stack's contrast, unless it needs a range that is this many times as wide.
_SLICE_LEEWAY = 2
_LOSSLESS_CELLS, _THUMBNAIL, _KEPT_THUMBNAILS = 1_100_000, (192, 144), 1000
_MOST_REGION_CELLS, _SUPERPIXELS = 1_000_000, 2500
_MAP_CELLS, _SAMPLED_PARTS, _SOUGHT_IMAGES = 100_000, 5, 20
Spreads = list[Range | None]


class Channel(Settings):
    colour: Colour
    shown: bool = True
    # As shares of the channel's range, so that they carry over to a dimmer image.
    black: float = Field(default=0, ge=-1, le=0.99)
    gain: float = Field(default=1, ge=1 / 64, le=64)


Channels = Sequence[Channel]


def usual_channels(raster: Raster, picked: Sequence[int] | None) -> tuple[Channel, ...]:
    """The `picked` bands, counted from 1; or all of a few; or three of a map's many."""
    count, step = raster.bands, max(1, raster.bands // 6)
    names = [name.lower() for name in raster.band_names]
    if picked:
        shown = [band - 1 for band in picked]
    elif {*COLOURS} <= {*names} and (raster.is_map or count == len(COLOURS)):
        shown = [names.index(name) for name in COLOURS]
    elif count > (4 if raster.is_map else len(_TINTS)):
        shown = [3 * step - 1, 2 * step - 1, step - 1]  # A satellite's first band is blue.
    else:
        shown = list(range(min(count, 3) if raster.is_map else count))
    colours = dict(zip(shown, _TINTS if len(set(shown)) > 1 else [_WHITE], strict=False))
    return tuple(
        Channel(colour=colours.get(band, _WHITE), shown=band in colours) for band in range(count)
    )


def spreads_of(raster: Raster) -> Spreads:
    """Where each channel's values lie; None if it has no data."""
    alone = (replace(raster, values=raster.values[..., band, None]) for band in range(raster.bands))
    return list(map(_spread, alone))


def ranges_of(raster: Raster, others: Sequence[Spreads] = (), leeway: float = 1) -> list[Range]:
    """The stored values of each channel's black and white, which hold the `others` too.

    They are those of the `others` alone, unless the raster widens them `leeway` times.
    """
    ranges, alike = [], (other for other in others if len(other) == raster.bands)
    for spreads in zip(spreads_of(raster), *alike, strict=True):
        shared, widened = _hull(spreads[1:]), _hull(spreads)
        ranges.append(shared if np.ptp(widened) < leeway * np.ptp(shared) else widened)
    if raster.values.dtype != np.uint8:
        return [(low, high if high > low else low + max(1, abs(low))) for low, high in ranges]
    brightest = min(255, max(high for _, high in ranges))
    common = max(brightest, _FEWEST_LEVELS) if brightest < _DARK else 255
    # What a lossy file has in a faint channel has leaked from the others.
    faint = 0 if raster.lossy else brightest / _FAINT
    return [(0, max(high, _FEWEST_LEVELS) if high < faint else common) for _, high in ranges]


def composed(raster: Raster, channels: Channels, ranges: Sequence[Range]) -> Image.Image:
    """The brightest channel decides each colour. No-data is transparent."""
    layers: list[list[Image.Image]] = [[], [], []]
    for band, (channel, (low, high)) in enumerate(zip(channels, ranges, strict=True)):
        if not channel.shown:
            continue
        black = low + channel.black * (high - low)
        scale, values = (black, black + (high - black) / channel.gain), raster.values[..., band]
        if scale != (0, 255) or values.dtype != np.uint8:
            values = intensity.to_bytes(raster.values, [band], scale, raster.no_data)[..., 0]
        plane = Image.fromarray(values)
        for planes, level in zip(layers, ImageColor.getrgb(channel.colour), strict=True):
            if level:
                planes.append(plane.point([value * level // 255 for value in range(256)]))
    dark = Image.new("L", raster.values.shape[1::-1])
    colours = [reduce(ImageChops.lighter, planes or [dark]) for planes in layers]
    picture = Image.merge("RGB", colours)
    if raster.missing is not None:
        picture.putalpha(Image.fromarray(~raster.missing))
    return picture


def _hull(spreads: Sequence[Range | None]) -> Range:
    lows, highs = zip(*([spread for spread in spreads if spread] or [(0, 0)]), strict=True)
    return min(lows), max(highs)


def _spread(band: Raster) -> Range | None:
    if not (spread := intensity.spread(band, [0])):
        return None
    if band.is_map:  # Its brightest pixels are clouds, where a microscope's are what is sought.
        low, middle, high = np.nanquantile(intensity.sample_of(band), [0.02, 0.5, 0.98]).tolist()
        is_deep = band.values.dtype != np.uint8 and low < middle
        return (low, min(high, middle + _CLOUD_SPREADS * (middle - low))) if is_deep else spread
    rows = band.values[:: 1 + len(band.values) // 32, :, 0].astype(np.float64)
    steps = np.abs(np.diff(np.where(np.isfinite(rows), rows, spread[0])))
    noise, (low, high) = float(np.median(steps)) if steps.size else 0, spread
    return (low, low + _NOISE_RANGE * noise) if high - low < _NOISE_SPAN * noise else spread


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
        return _jpeg_or_png(part, None if is_small or max(part.size) > 65_000 else 95)

    def colours(self, index: int, window: Window, channels: Channels = ()) -> np.ndarray:
        return np.array(self._crop(index, window, channels).convert("RGB"))

    def regions(
        self, index: int, window: Window, channels: Channels = ()
    ) -> tuple[np.ndarray, list[int]]:
        """Each cell's superpixel, and each region's parent in the hierarchy that sees colour."""
        from jcseg_jax.regions.proposals.search import selective_search  # Slow to import.

        if (cells := window.rows * window.columns) > _MOST_REGION_CELLS:
            raise InputError(f"Regions are found in {_MOST_REGION_CELLS:,} cells at most.")
        part = self.colours(index, window, channels)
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
        return {"width": shape[1], "height": shape[0], "windows": windows}, _jpeg_or_png(
            picture, 85
        )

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
        return _jpeg_or_png(picture, 80)

    def _read(self, index: int) -> tuple[Raster, list[Range]]:
        """Other slices or windows of its file count too, or an empty one would show its noise."""
        stored, part = self._images.raster(index), self._part(index)
        raster = self._showable(stored)
        if raster.missing is None or not raster.missing.all():
            # What a model cannot read, or takes for no data, is not to be painted.
            raster = replace(raster, missing=self._images.rendered(index, stored).missing)
        others = self._samples(part.file) if len(self._siblings.get(part.file, ())) > 1 else []
        return raster, ranges_of(raster, others, 1 if part.window else _SLICE_LEEWAY)

    def _sampled(self, file: Path) -> list[Spreads]:
        spreads, parts = [], self._siblings[file]
        for share in np.array_split(parts, min(len(parts), _SAMPLED_PARTS)):
            with suppress(InputError):
                raster = self._images.raster(int(share[len(share) // 2]))
                spreads.append(spreads_of(self._showable(raster)))
        return spreads

    def _shrunk(self, path: Path) -> tuple[Size, int, Raster]:
        scene = scene_at(path)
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
        files = [Path()] * len(self._images) if self._images.stack else self._images.files
        return grouped(range(len(files)), lambda index: Part.of(files[index]).file)


def packed(plane: np.ndarray) -> bytes:
    return zlib.compress(np.ascontiguousarray(plane).data, 1)


def _jpeg_or_png(picture: Image.Image, quality: int | None) -> bytes:
    if quality and picture.mode == "RGB":
        return encoded(picture, "jpeg", quality=quality, subsampling=0)
    return encoded(picture, "png", compress_level=1)
