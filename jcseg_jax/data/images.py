"""Any picture -> what a model reads of it."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from PIL import Image
from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import Bands, IntensityRange
from jcseg_jax.config.limits import MAX_BANDS
from jcseg_jax.data.findings import Remark
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.axes import NAMING
from jcseg_jax.data.rasters.curves import Curve, curved
from jcseg_jax.data.rasters.decoding import PictureFile, from_pillow
from jcseg_jax.data.rasters.raster import Raster, check_size, raster_of_array
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log

_FEW_BANDS, _MOST_AS_COLOURS, _BLOCK_VALUES = 16, 4, 1 << 22
ValueType = Literal["uint16", "int16", "uint32", "int32", "float32", "float64"]


class ImageReading(Settings):
    """How a model reads its images. The default is for ordinary pictures."""

    bands: Bands | None = None  # that the backbone sees as colours, counted from 1
    band_count: int | None = None  # of the training images, unless they were grey or RGB
    intensity_range: IntensityRange | None = None  # the stored values of black and white
    value_type: ValueType | None = None  # of the training images, if they had over 8 bits
    # For each band that the heads read. Without any, they read the colours.
    curves: tuple[Annotated[Curve, Field(min_length=2)], ...] = ()

    @property
    def mixes_colours(self) -> bool:
        """Whether each colour is the mean of a third of the bands."""
        return not self.bands and len(self.curves) > _MOST_AS_COLOURS


EIGHT_BIT = ImageReading()


def read_image(path: Path, reading: ImageReading = EIGHT_BIT) -> np.ndarray:
    return read_rendering(path, reading).rgb


def read_rendering(path: Path, reading: ImageReading) -> Rendering:
    raster = PictureFile(path).decode(pages_are_bands=bool(reading.bands))
    return render(raster, str(path), reading, warn)


def to_rgb(
    image: Image.Image | np.ndarray, source: str = "The image", reading: ImageReading = EIGHT_BIT
) -> np.ndarray:
    """(H, W, 3) uint8. Alpha is dropped, and a warning tells of any scale that is a guess."""
    return render(raster_of(image, source, reading), source, reading, warn).rgb


def raster_of(
    image: Image.Image | np.ndarray | Raster, source: str, reading: ImageReading | None
) -> Raster:
    """Without a `reading`, the image is a training image, and may have any number of bands."""
    if isinstance(image, Image.Image):
        if image.format == "TIFF" and getattr(image, "n_frames", 1) > 1:
            warn("Only the current page is read, so pass the file's path instead", source)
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
        most = _FEW_BANDS if shape[0] > _MOST_AS_COLOURS else _MOST_AS_COLOURS
        return shape[2] <= most or shape[2] < min(shape[:2])
    if reading.bands and not reading.band_count:  # Training has yet to count the bands.
        return not shape[0] <= _FEW_BANDS < min(shape[1:])
    return shape[2] <= max(4, (reading.band_count or 0) + 1, *(reading.bands or ()))


def render(raster: Raster, source: str, reading: ImageReading, remark: Remark) -> Rendering:
    if raster.values.dtype.kind not in "buif":
        raise InputError(f"{source}: expected real numbers; got {raster.values.dtype}.")
    check_size(source, *raster.values.shape[:2])
    raster = with_missing(raster, reading)
    if raster.palette is not None:
        colours = np.zeros((256, 3), np.uint8)
        colours[: len(raster.palette)] = raster.palette
        raster = Raster(colours[raster.values[..., 0]], missing=raster.missing)
    bands = picked_bands(raster, source, reading)
    if not reading.bands and raster.bands not in (
        (reading.band_count,) if reading.band_count else (1, 3)
    ):
        remark(f"The number of bands is {raster.bands} here, and not as in training", source)
    values = _as_in_training(raster, reading) if reading.curves else None
    if values is not None and reading.mixes_colours:
        rgb = _mixed(values, reading.curves, raster.no_data)
    else:
        rgb = _colours(raster, bands, source, reading, remark)
    return Rendering(rgb, raster.missing, values, reading.curves, raster.no_data)


def with_missing(raster: Raster, reading: ImageReading) -> Raster:
    """With all of its no-data in `missing`, be it marked by a value, a mask or alpha."""
    values, channels = raster.values, raster.values.shape[2]
    # GDAL calls any fourth band of bytes alpha, also where it is infrared.
    if raster.has_alpha and channels in (len(reading.curves), *(reading.bands or ())):
        raster = replace(raster, has_alpha=False)
    marks = [] if raster.missing is None else [raster.missing]
    marks += [values[..., -1] == 0] if raster.has_alpha and raster.is_map else []
    if raster.no_data is not None or values.dtype.kind == "f":
        counts = np.zeros(values.shape[:2], np.uint16)
        for band in range(raster.bands):
            counts += intensity.has_data(values[..., band], raster.no_data)
        # A colour may well have the no-data byte in two bands. A quality band has a value anyway.
        marks.append(counts == 0 if values.dtype == np.uint8 else 2 * counts < raster.bands)
    missing = np.logical_or.reduce(marks) if marks else None
    return replace(raster, missing=missing if missing is not None and missing.any() else None)


def _colours(
    raster: Raster, bands: list[int], source: str, reading: ImageReading, remark: Remark
) -> np.ndarray:
    values = raster.values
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


def _mixed(values: np.ndarray, curves: tuple[Curve, ...], no_data: float | None) -> np.ndarray:
    """The first bands become blue, as they do from a satellite."""
    rgb = np.empty((*values.shape[:2], 3), np.uint8)
    rows = max(1, _BLOCK_VALUES // values[0].size)
    for top in range(0, len(values), rows):
        thirds = np.array_split(curved(values[top : top + rows], curves, no_data), 3, axis=2)
        means = np.dstack([own.mean(axis=2) for own in reversed(thirds)])
        rgb[top : top + rows] = 255 * means.clip(0, 1) + 0.5
    return rgb


def _as_in_training(raster: Raster, reading: ImageReading) -> np.ndarray:
    """The values for the curves. An ordinary picture may stand in for a deeper one."""
    values = raster.values[..., : raster.bands]
    if values.dtype.kind == "b" or (values.dtype == np.uint8 and reading.intensity_range):
        black, white = np.array(reading.intensity_range or (0, 255), np.float32)
        values = black + values * ((white - black) / (1 if values.dtype.kind == "b" else 255))
    if {raster.bands, len(reading.curves)} == {1, 3}:
        return values.mean(axis=2, keepdims=True, dtype=np.float32).repeat(len(reading.curves), 2)
    return values


def picked_bands(raster: Raster, source: str, reading: ImageReading) -> list[int]:
    """The channels that become grey; red and green; or red, green and blue."""
    channels = raster.values.shape[2]
    is_strict = reading.bands or reading.mixes_colours
    if is_strict and reading.band_count not in (None, raster.bands, channels):
        raise InputError(
            f"{source}: the number of bands is {raster.bands}, but the training images have "
            f"{reading.band_count}. Export it with the same bands."
        )
    if not reading.bands:
        return list(range(min(raster.bands, 3)))
    if max(reading.bands) > channels:
        raise InputError(
            f"{source}: has {channels} bands, and data.bands asks for band {max(reading.bands)}. "
            "Bands are counted from 1."
        )
    return [band - 1 for band in reading.bands]


def with_one_scale(sample: Raster, source: str, reading: ImageReading) -> ImageReading:
    """For a scene's windows or a stack's slices, which must not each guess their own."""
    if sample.values.dtype == np.uint8 or reading.intensity_range or reading.mixes_colours:
        return reading
    scale = _scale(sample, picked_bands(sample, source, reading), source, reading, warn)
    return reading.model_copy(update={"intensity_range": scale})


def _scale(
    raster: Raster, bands: list[int], source: str, reading: ImageReading, remark: Remark
) -> intensity.Range:
    kind = raster.values.dtype
    if kind.kind == "b":
        return 0, 1
    own = intensity.spread(raster, bands)
    if own is None:
        remark("These hold only NaN or no-data values", source)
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
