"""Any picture -> what a model reads of it."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from jcseg_jax.config.limits import MAX_BANDS
from jcseg_jax.data.conversion import Conversion, conversion_for
from jcseg_jax.data.image_reading import EIGHT_BIT, MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.axes import NAMING
from jcseg_jax.data.rasters.curves import Curve, curved
from jcseg_jax.data.rasters.decoding import PictureFile, from_pillow
from jcseg_jax.data.rasters.raster import Raster, check_size, raster_of_array
from jcseg_jax.data.rasters.window import Size
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log

_FEW_BANDS, _BLOCK_VALUES = 16, 1 << 22


def read_image(path: Path, reading: ImageReading = EIGHT_BIT) -> np.ndarray:
    """(H, W, 3) uint8, for a look at it: an unknown scale is guessed."""
    raster = PictureFile(path).decode(pages_are_bands=bool(reading.bands))
    return render(raster, str(path), reading, insist=True).rgb


def raster_of(
    image: Image.Image | np.ndarray | Raster, source: str, reading: ImageReading | None
) -> Raster:
    """Without a `reading`, the image is a training image, and may have any number of bands."""
    if isinstance(image, Image.Image):
        if image.format == "TIFF" and getattr(image, "n_frames", 1) > 1:
            log.warning(f"{source}: only the current page is read. Pass the file's path instead.")
        return from_pillow(image)
    if isinstance(image, Raster):
        return image
    array = np.asanyarray(image)
    if array.ndim != 2 and not _has_channels_last(array.shape, reading):
        raise InputError(
            f"{source}: expected numbers of shape (H, W) or (H, W, channels), with channels last "
            f"and as many as in training; got {array.dtype} {array.shape}. {NAMING}"
        )
    raster = raster_of_array(array)
    counts = (reading.band_count,) if reading and reading.band_count else (1, 3)
    return replace(raster, has_alpha=raster.bands - 1 in counts, is_array=True)


def _has_channels_last(shape: tuple[int, ...], reading: ImageReading | None) -> bool:
    if len(shape) != 3 or not 0 < shape[2] <= MAX_BANDS:
        return False
    if reading is None:
        most = _FEW_BANDS if shape[0] > MOST_AS_COLOURS else MOST_AS_COLOURS
        return shape[2] <= most or shape[2] < min(shape[:2])
    if reading.bands and not reading.band_count:  # Training has yet to count the bands.
        return not shape[0] <= _FEW_BANDS < min(shape[1:])
    return shape[2] <= max(4, (reading.band_count or 0) + 1, *(reading.bands or ()))


def render(
    raster: Raster,
    source: str,
    reading: ImageReading,
    insist: bool = False,
    conversion: Conversion | None = None,
) -> Rendering:
    """A part of a stack or a scene comes with the `conversion` of the whole."""
    check_size(source, *raster.values.shape[:2])
    conversion = conversion or conversion_for(raster, source, reading, insist)
    raster = conversion.apply(raster, reading)
    values, bands = raster.values[..., : raster.bands], picked_bands(raster, source, reading)
    if {raster.bands, len(reading.curves)} == {1, 3}:
        values = values.mean(axis=2, keepdims=True, dtype=np.float32).repeat(len(reading.curves), 2)
    if reading.mixes_colours:
        rgb = _mixed(values, reading.curves, raster.no_data)
    else:
        rgb = _colours(raster, bands, reading)
    stored = values if reading.curves or values.dtype != np.uint8 else None
    image = Rendering(rgb, raster.missing, stored, reading.curves, raster.no_data, conversion.zoom)
    return replace(image, unlike=conversion.remark)


def _colours(raster: Raster, bands: list[int], reading: ImageReading) -> np.ndarray:
    values = raster.values
    if values.dtype != np.uint8:
        assert reading.intensity_range
        values = intensity.to_bytes(values, bands, reading.intensity_range, raster.no_data)
    elif bands != list(range(values.shape[2])):
        values = values[..., bands]
    if len(bands) == 2:
        return np.dstack([values, np.zeros(values.shape[:2], np.uint8)])
    return values.repeat(3, axis=2) if len(bands) == 1 else np.ascontiguousarray(values)


def _mixed(values: np.ndarray, curves: tuple[Curve, ...], no_data: float | None) -> np.ndarray:
    """The first bands become blue, as they do from a satellite."""
    rgb = np.empty((*values.shape[:2], 3), np.uint8)
    rows = max(1, _BLOCK_VALUES // values[0].size)
    for top in range(0, len(values), rows):
        thirds = np.array_split(curved(values[top : top + rows], curves, no_data), 3, axis=2)
        means = np.dstack([third.mean(axis=2) for third in reversed(thirds)])
        rgb[top : top + rows] = 255 * means.clip(0, 1) + 0.5
    return rgb


def picked_bands(raster: Raster, source: str, reading: ImageReading) -> list[int]:
    """The channels that become grey; red and green; or red, green and blue."""
    channels = raster.values.shape[2]
    if not reading.bands:
        return list(range(min(raster.bands, 3)))
    if max(reading.bands) > channels:
        raise InputError(
            f"{source}: has {channels} bands, and data.bands asks for band {max(reading.bands)}. "
            "Bands are counted from 1."
        )
    return [band - 1 for band in reading.bands]


def encoded(picture: Image.Image | np.ndarray, kind: str, **options: int) -> bytes:
    """The content of a file of that kind, with the options of Pillow's `save`."""
    picture = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def shrunk_shape(shape: tuple[int, ...], max_side: int) -> tuple[int, int]:
    factor = min(1, max_side / max(shape[:2]))
    return max(1, round(shape[0] * factor)), max(1, round(shape[1] * factor))


def shrink_image(image: np.ndarray, max_side: int, shape: Size | None = None) -> np.ndarray:
    """The image with its longer side at most `max_side`, and otherwise of that `shape`."""
    height, width = shrunk_shape(shape or image.shape, max_side)
    return np.array(Image.fromarray(image).resize((width, height), Image.Resampling.BICUBIC))


def resize_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Nearest-neighbour resizing, which cannot invent a label."""
    if labels.shape == shape[:2]:
        return labels
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape[:2], labels.shape, strict=True)
    )
    return labels[rows].take(columns, axis=1)
