"""Any common picture -> upright uint8 RGB."""

from pathlib import Path

import numpy as np
from PIL import Image

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import Bands, IntensityRange
from jcseg_jax.data.findings import Remark
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.decoding import PictureFile, from_pillow
from jcseg_jax.data.rasters.raster import Raster, check_size
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log


class ImageReading(Settings):
    """How a model's images become 8-bit RGB. The default is for ordinary pictures."""

    bands: Bands | None = None  # counted from 1
    band_count: int | None = None  # of the training images, unless they were grey or RGB
    intensity_range: IntensityRange | None = None  # the stored values of black and white


EIGHT_BIT = ImageReading()
_FEW_BANDS = 16


def read_image(path: Path, reading: ImageReading = EIGHT_BIT) -> np.ndarray:
    raster = PictureFile(path).decode(pages_are_bands=bool(reading.bands))
    return render(raster, str(path), reading, warn)


def to_rgb(
    image: Image.Image | np.ndarray, source: str = "The image", reading: ImageReading = EIGHT_BIT
) -> np.ndarray:
    """(H, W, 3) uint8. Alpha is dropped, and a warning tells of any scale that is a guess."""
    return render(raster_of(image, source, reading), source, reading, warn)


def raster_of(image: Image.Image | np.ndarray, source: str, reading: ImageReading) -> Raster:
    if isinstance(image, Image.Image):
        if image.format == "TIFF" and getattr(image, "n_frames", 1) > 1:
            warn("Only the current page is read, so pass the file's path instead", source)
        return from_pillow(image)
    array = np.asarray(image)
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim != 3 or not _has_channels_last(array.shape, reading):
        raise InputError(
            f"{source}: expected numbers of shape (H, W) or (H, W, channels), with channels last; "
            f"got {array.dtype} {array.shape}. Of more than four channels, `bands` picks three."
        )
    has_alpha = array.shape[2] - 1 in ((reading.band_count,) if reading.band_count else (1, 3))
    return Raster(array, has_alpha)


def _has_channels_last(shape: tuple[int, ...], reading: ImageReading) -> bool:
    if reading.bands and not reading.band_count:  # Training has yet to count the bands.
        return shape[2] > 0 and not shape[0] <= _FEW_BANDS < min(shape[1:])
    return 0 < shape[2] <= max(4, (reading.band_count or 0) + 1, *(reading.bands or ()))


def render(raster: Raster, source: str, reading: ImageReading, remark: Remark) -> np.ndarray:
    values = raster.values
    if values.dtype.kind not in "buif":
        raise InputError(f"{source}: expected real numbers; got {values.dtype}.")
    check_size(source, *values.shape[:2])
    if raster.palette is not None:
        colours = np.zeros((256, 3), np.uint8)
        colours[: len(raster.palette)] = raster.palette
        raster = Raster(values := colours[values[..., 0]])
    bands = picked_bands(raster, source, reading)
    if not reading.bands and raster.bands not in (
        (reading.band_count,) if reading.band_count else (1, 3)
    ):
        remark(f"The number of bands is {raster.bands} here, and not as in training", source)
    if values.dtype != np.uint8:
        scale = _scale(raster, bands, source, reading, remark)
        values = intensity.to_bytes(values, bands, scale, raster.no_data)
    else:
        if reading.intensity_range not in (None, (0, 255)):
            remark(
                "These have 8 bits, unlike the intensity range, and are read as they are", source
            )
        values = values if bands == list(range(values.shape[2])) else values[..., bands]
    if len(bands) == 2:
        return np.dstack([values, np.zeros(values.shape[:2], np.uint8)])
    return values.repeat(3, axis=2) if len(bands) == 1 else np.ascontiguousarray(values)


def picked_bands(raster: Raster, source: str, reading: ImageReading) -> list[int]:
    """The channels that become grey; red and green; or red, green and blue."""
    channels = raster.values.shape[2]
    if not reading.bands:
        return list(range(min(raster.bands, 3)))
    if reading.band_count not in (None, raster.bands, channels):
        raise InputError(
            f"{source}: the number of bands is {raster.bands}, but the training images have "
            f"{reading.band_count}. Export it with the same bands."
        )
    if max(reading.bands) > channels:
        raise InputError(
            f"{source}: has {channels} bands, and data.bands asks for band {max(reading.bands)}. "
            "Bands are counted from 1."
        )
    return [band - 1 for band in reading.bands]


def _scale(
    raster: Raster, bands: list[int], source: str, reading: ImageReading, remark: Remark
) -> intensity.Range:
    kind = raster.values.dtype
    if kind.kind == "b":
        return 0, 1
    own = intensity.spread(raster.values, bands, raster.no_data)
    if own is None:
        remark("These hold only NaN or no-data values, and are read as black", source)
        return reading.intensity_range or (0, 1)
    if reading.intensity_range:
        if look := intensity.misfit(own, reading.intensity_range):
            remark(f"These are {look} in the intensity range, so check their scale", source)
        return reading.intensity_range
    # Beside 8-bit training images, only the usual ways to hold such an image are certain.
    if kind.kind == "f" and 0 <= own[0] <= own[1] <= 1:
        scale = 0.0, 1.0
    elif 0 <= own[0] <= own[1] <= 255 and (kind.kind != "f" or own[1] > 4):
        scale = 0.0, 255.0
    else:
        fills_16_bits = kind.str.endswith("u2") and own[1] > 16383
        scale = (0, 65535) if fills_16_bits else intensity.choose_range([own])
        remark(
            "The training images have 8 bits and these have more, so their scale is a guess",
            f"{source} ({scale[0]:g} to {scale[1]:g})",
        )
        return scale
    if look := intensity.misfit(own, scale):
        remark(f"These are {look} on the scale 0 to {scale[1]:g}, so check their scale", source)
    return scale


def warn(finding: str, place: object) -> None:
    log.warning(f"{finding}: {place}.")


def shrunk_shape(shape: tuple[int, ...], max_side: int) -> tuple[int, int]:
    factor = min(1, max_side / max(shape[:2]))
    return max(1, round(shape[0] * factor)), max(1, round(shape[1] * factor))


def shrink_image(image: np.ndarray, max_side: int) -> np.ndarray:
    """The image with its longer side at most `max_side`."""
    height, width = shrunk_shape(image.shape, max_side)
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
