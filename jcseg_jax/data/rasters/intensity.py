"""Which stored values are black and white, in images of more than eight bits."""

import math
from collections.abc import Sequence

import numpy as np

from jcseg_jax.data.rasters.raster import Raster

Range = tuple[float, float]
_SAMPLED_PIXELS = 1 << 16
_TAIL = 0.001  # the share of values at each end that may be dead or hot pixels
FULL_SCALES = (1, 255, 1023, 4095, 16383, 65535)
FILLERS = (-9999, -32767, -32768, -99999, -(2**31))
_BLOCK_VALUES = 1 << 20


def has_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    """Of each value. NaN, infinities, float32's extremes and `FILLERS` also mean "no data"."""
    # No Python integers here: Colab's NumPy crashes on one that the values' type cannot hold.
    with np.errstate(over="ignore"):
        known = np.ones(values.shape, bool) if no_data is None else values != float(no_data)
        if values.dtype.kind in "if" and (values <= np.int16(max(FILLERS))).any():
            known &= ~np.isin(values, FILLERS)
        return known & (np.abs(values) < 1e30) if values.dtype.kind == "f" else known


def thinned(raster: Raster, count: int = _SAMPLED_PIXELS) -> Raster:
    """An even grid of at least that many of its pixels."""
    step = max(1, math.isqrt(math.prod(raster.values.shape[:2]) // count))
    return raster.crop(np.s_[::step, ::step])


def sample_of(raster: Raster, count: int = _SAMPLED_PIXELS) -> np.ndarray:
    """(pixels, channels) as floats, with NaN for no data."""
    part = thinned(raster, count)
    known = has_data(part.values, part.no_data)
    if part.missing is not None:
        known &= ~part.missing[..., None]
    return np.where(known, part.values.astype(np.float64), np.nan).reshape(-1, known.shape[2])


def spread(raster: Raster, bands: Sequence[int]) -> Range | None:
    """Where nearly all of an image's values lie; None if it has no data."""
    values, sample = raster.values, sample_of(raster)[:, bands]
    sample = sample[np.isfinite(sample)]
    if values.dtype.kind in "iu":
        ceiling = np.iinfo(values.dtype).max
        below = sample[sample < ceiling]
        # Far above all else, the type's largest value is a filler and not a highlight.
        sample = below if below.size and 0 < below.max() < ceiling / 8 else sample
    if not sample.size:
        return None
    low, high = np.quantile(sample, [_TAIL, 1 - _TAIL], method="nearest")
    if low == high:
        low, high = sample.min(), sample.max()
    return float(low), float(high)


def choose_range(spreads: Sequence[Range]) -> Range:
    """Black and white for images with those spreads.

    A usual full scale is taken if the images fill enough of it, so that the same pictures come
    out the same in any number of bits. Otherwise the values are stretched.
    """
    lows, highs = np.array(spreads).T
    low = float(np.quantile(lows, 0.05, method="lower"))
    high = float(np.quantile(highs, 0.95, method="higher"))
    # Noise dips a little below zero. A signed or offset scale does not start there at all.
    if low < high and not -0.02 * high <= low <= 0.6 * high:
        return low, high
    if high <= 0:
        return high, high + 1
    return 0.0, float(next((full for full in FULL_SCALES if 0.4 * full <= high <= full), high))


def to_bytes(
    values: np.ndarray, bands: Sequence[int], scale: Range, no_data: float | None
) -> np.ndarray:
    """Those bands from 0 to 255, with no data black. A few rows are in floats at a time."""
    black, white = scale
    result = np.empty((*values.shape[:2], len(bands)), np.uint8)
    rows = max(1, _BLOCK_VALUES // (values.shape[1] * len(bands)))
    for top in range(0, len(values), rows):
        stored = values[top : top + rows, :, bands]
        block = stored.astype(np.float64)
        if no_data is not None:
            block[stored == no_data] = black
        np.fmin(np.fmax(block, black, out=block), white, out=block)  # fmax also replaces NaN
        block -= black
        block *= 255 / (white - black)
        result[top : top + rows] = np.rint(block, out=block)
    return result
