"""Stored values to colours and bands, as `data/images.py` renders them."""

import numpy as np

from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.rasters.curves import points_of
from jcseg_jax.data.rasters.intensity import FILLERS
from jcseg_jax.export.onnx.graph import Value

_HUGE = 1e30


def band_count(reading: ImageReading) -> int | None:
    """None for ordinary pictures, which may be grey or in colour, with or without alpha."""
    return reading.band_count or len(reading.curves) or None


def value_type(reading: ImageReading) -> np.dtype:
    return np.dtype(reading.value_type or (np.float32 if reading.is_deep else np.uint8))


def render(image: Value, reading: ImageReading) -> tuple[Value, Value | None]:
    """The colours from 0 to 255, and the bands if the head reads any. Both are floats."""
    values, bands = image.astype(np.float32), None
    if reading.curves:
        bands = _curved(values, image.dtype, reading)
    if bands and reading.mixes_colours:
        thirds = np.array_split(np.eye(len(reading.curves), dtype=np.float32), 3)
        means = bands.op("MatMul", np.transpose([third.mean(axis=0) for third in thirds[::-1]]))
        return (means.op("Clip", 0, 1) * 255 + 0.5).op("Floor"), bands
    count, graph = band_count(reading), image.graph
    picked = [band - 1 for band in reading.bands or range(1, min(count or 3, 3) + 1)]
    if reading.bands or count:
        colours = values.take((3 * picked)[:3], axis=2)
    else:
        is_grey = image.sides(3)[2] < 3
        colours = graph.provided(is_grey, lambda image: image.take([0, 0, 0], axis=2), values)
        has_alpha = image.sides(3)[2] > 3
        colours = graph.provided(has_alpha, lambda image: image.take([0, 1, 2], axis=2), colours)
    if image.dtype != np.uint8:
        black, white = reading.intensity_range or (0, 255)
        colours = has_data(colours, reading.no_data).where(colours, black).op("Clip", black, white)
        colours = ((colours - black) * (255 / (white - black))).op("Round")
    return colours * np.array([1, 1, 0], np.float32) if len(picked) == 2 else colours, bands


def has_data(values: Value, no_data: float | None) -> Value:
    marks = [*FILLERS] * (values.dtype.kind in "if") + [no_data] * (no_data is not None)
    values = values.astype(np.float32)
    known = values.op("Abs") < _HUGE
    for mark in marks:
        known = known.op("And", values.op("Equal", mark).op("Not"))
    return known


def _curved(values: Value, stored: np.dtype, reading: ImageReading) -> Value:
    """Each straight piece of the curves adds its share."""
    if stored == np.uint8 and reading.intensity_range:
        black, white = reading.intensity_range
        values = values * ((white - black) / 255) + black
    medians = np.array([curve[len(curve) // 2] for curve in reading.curves], np.float32)
    if stored.kind != "u" or reading.no_data:
        values = has_data(values, reading.no_data or None).where(values, medians)
    points = [np.array(points_of(curve)) for curve in reading.curves]
    most = max(line.shape[1] for line in points)
    padded = [np.pad(line, ((0, 0), (0, most - line.shape[1])), "edge") for line in points]
    knots, levels = np.transpose(padded, (1, 2, 0))[..., None, None]
    widths = np.diff(knots, axis=0)
    slopes = np.diff(levels, axis=0) / np.where(widths > 0, widths, 1)
    planes, total = values.transpose((2, 0, 1)), levels[0].astype(np.float32)
    for knot, width, slope in np.stack([knots[:-1], widths, slopes], 1).astype(np.float32):
        total = (planes - knot).op("Relu").op("Min", width) * slope + total
    assert isinstance(total, Value)
    return total.transpose((1, 2, 0))
