"""Stored values to colours and bands, with no-data filled, as `data/` renders them."""

import numpy as np

from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.rasters.curves import points_of
from jcseg_jax.data.rasters.intensity import FILLERS
from jcseg_jax.export.onnx.graph import Value

_HUGE = 1e30
_NOWHERE = 2**30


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


def known_pixels(image: Value, reading: ImageReading) -> Value | None:
    """(height, width), 1 where there is data. None if no value of this type can say otherwise."""
    if reading.no_data is None and image.dtype.kind == "u" and not reading.zeros_are_blank:
        return None
    if not band_count(reading):
        image = image.op("Slice", [0], [3], [2])
    known = has_data(image, reading.no_data).astype(np.float32)
    shares, count = known.op("ReduceMean", axes=[2], keepdims=0), band_count(reading)
    if (needed := reading.needed_bands(count or 3)) and (
        reading.value_type or (count or 3) > MOST_AS_COLOURS
    ):
        for filler in {filler for band in needed for filler in reading.fillers(band)}:
            marks = np.array([filler in reading.fillers(band) for band in range(count or 3)], "f")
            is_filler = image.astype(np.float32).op("Equal", filler).astype(np.float32)
            known = known - is_filler * marks
        known = known.take(needed, axis=2) if reading.sparse_bands else known
        shares = shares * known.op("ReduceMin", axes=[2], keepdims=0).op("Relu")
    if reading.zeros_are_blank:
        peaks = image.astype(np.float32).op("Abs").op("ReduceMax", axes=[2], keepdims=0)
        shares = shares * (peaks > 0).astype(np.float32)
    return (shares > (0 if image.dtype == np.uint8 else 0.499)).astype(np.int32)


def filled(image: Value, known: Value) -> Value:
    """Along rows or columns, whichever has data nearer. That is exact for upright borders."""

    def fill(values: Value) -> Value:
        (height, width), has_value = known.sides(2), known
        rows, columns = image.graph.arange(height).expanded(1), image.graph.arange(width)
        # A corner may have no data in its row or column, until those are filled.
        for _ in range(2):
            down, down_distance = _mirrored(has_value, rows, height, axis=0)
            across, across_distance = _mirrored(has_value, columns, width, axis=1)
            is_down = down_distance < across_distance
            sources = is_down.where(down * width + columns, rows * width + across)
            values = values.reshaped(height * width, -1).take(sources)
            has_value = (down_distance.op("Min", across_distance) < _NOWHERE).astype(np.int32)
        return values

    return image.graph.provided(known.op("ReduceMin", keepdims=0) < 1, fill, image)


def _mirrored(known: Value, places: Value, length: Value, axis: int) -> tuple[Value, Value]:
    """For each pixel, where on that axis its value comes from, and how far the nearest data is."""
    ranks = known.op("CumSum", np.array(axis)).astype(np.int64)
    count, places = ranks.op("ReduceMax", axes=[axis]), places + ranks * 0
    # The places that have data, in order. The last slot is spare wherever any pixel has none.
    slots = (known > 0).where(ranks - 1, length - 1)
    listed = (places * 0).op("ScatterElements", slots, places, axis=axis)
    before, after = (
        listed.op("GatherElements", slot.op("Max", 0), axis=axis)
        for slot in (ranks - 1, ranks.op("Min", count - 1))
    )
    nearest = ((after - places).op("Abs") < (before - places).op("Abs")).where(after, before)
    beyond = (nearest * 2 - places).op("Max", 0).op("Min", length - 1)
    distance = (count > 0).where((nearest - places).op("Abs"), _NOWHERE)
    return nearest.op("GatherElements", beyond, axis=axis), distance
