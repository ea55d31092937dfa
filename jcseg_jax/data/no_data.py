"""Which pixels of an image have no data."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.raster import Raster


def marked_as_in_training(raster: Raster, reading: ImageReading) -> Raster:
    """GDAL calls any fourth band of bytes alpha, also infrared, and an array has lost its tags."""
    raster = raster.as_stored() if raster.is_imagej and not reading.sees_imagej_tables else raster
    counts = len(reading.curves), reading.band_count, *(reading.bands or ())
    raster = replace(raster, has_alpha=raster.has_alpha and raster.values.shape[2] not in counts)
    # In a file of bytes that marks nothing, pure black and white are colours.
    is_unmarked = raster.no_data is None and (raster.is_array or raster.values.dtype != np.uint8)
    return replace(raster, no_data=reading.no_data) if is_unmarked else raster


def with_missing(raster: Raster, reading: ImageReading) -> Raster:
    """With all of its no-data in `missing`, be it marked by a value, a mask or alpha."""
    raster = marked_as_in_training(raster, reading)
    values, marks = raster.values, [] if raster.missing is None else [raster.missing]
    marks += [values[..., -1] == 0] if raster.has_alpha and raster.is_map else []
    if reading.zeros_are_blank and values.dtype != np.uint8:
        marks.append(np.logical_not(values[..., : raster.bands].any(axis=2)))
    if raster.no_data is not None or values.dtype.kind in "if":
        counts = np.zeros(values.shape[:2], np.uint16)
        for band in range(raster.bands):
            counts += intensity.has_data(values[..., band], raster.no_data)
        # A colour may well have the no-data byte in two bands. A quality band has a value anyway.
        marks.append(counts == 0 if values.dtype == np.uint8 else 2 * counts < raster.bands)
    missing = np.logical_or.reduce(marks) if marks else None
    return replace(raster, missing=missing if missing is not None and missing.any() else None)


def gaps_in(raster: Raster, reading: ImageReading, band: int) -> np.ndarray:
    """Where a band has no value, although the pixel is not missing."""
    values, is_deep = raster.values[..., band], raster.values.itemsize > 1
    # A dark or a bright colour may well have the no-data value in one band.
    are_colours = raster.bands <= MOST_AS_COLOURS and not (is_deep and reading.value_type)
    gaps = ~intensity.has_data(values, None if are_colours else raster.no_data)
    for filler in reading.fillers(band) if is_deep else ():
        gaps |= values == filler
    return gaps if raster.missing is None else gaps & ~raster.missing


def with_gaps_missing(raster: Raster, reading: ImageReading, needed: Iterable[int]) -> Raster:
    """A model cannot judge a pixel at which a band that it needs has no value."""
    if raster.no_data is None and raster.values.itemsize == 1:
        return raster
    for band in needed:
        if (gaps := gaps_in(raster, reading, band)).any():
            missing = gaps if raster.missing is None else gaps | raster.missing
            raster = replace(raster, missing=missing)
    return raster
