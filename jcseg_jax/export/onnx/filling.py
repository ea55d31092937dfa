"""Finds the pixels without data, and mirrors the data into them as `Rendering.filled` does."""

import numpy as np

from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.export.onnx.graph import Value
from jcseg_jax.export.onnx.rendering import band_count, has_data

_NOWHERE = 2**30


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
