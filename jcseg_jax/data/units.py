"""The gain and offset that bring an image's values to the units of the training images."""

from typing import NamedTuple, Self

import numpy as np

from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.raster import Raster

# How tools widen a byte: to fill 16 bits, or by a shift to 16, 14, 12 or 10 bits.
_WIDENINGS = (257, 256, 64, 16, 4)
_SAMPLED_COUNTS, _FEWEST_COUNTS = 1 << 12, 16
_FRACTIONS = (1e-2, 1e-3, 1e-4)


class Line(NamedTuple):
    """`value * gain + offset`, with an entry for each band or one for all."""

    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, gain: float | tuple[float, ...], offset: float | tuple[float, ...] = 0) -> Self:
        return cls(*np.broadcast_arrays(np.atleast_1d(gain), offset))

    def into(self, other: "Line") -> "Line":
        """From values that this line brings to true units to those that the other does."""
        return Line(self.gain / other.gain, (self.offset - other.offset) / other.gain)

    def apply(self, raster: Raster) -> Raster:
        """As floats, with NaN for no data."""
        stored, (gain, offset) = raster.values[..., : raster.bands], np.array(self, np.float32)
        known = intensity.has_data(stored, raster.no_data or None)
        with np.errstate(over="ignore"):
            values = np.where(known, stored.astype(np.float32) * gain + offset, np.nan)
        return Raster(values, missing=raster.missing)


def stated_line(sample: Raster, stated: Line | None, reading: ImageReading) -> Line | None:
    """By the scales that the file and the training files state."""
    given, trained = stated or Line.of(1), Line.of(reading.scales or 1, reading.offsets or 0)
    if len(trained.gain) not in (1, sample.bands) or np.allclose(given, trained, atol=0):
        return None
    line = given.into(trained)
    if stated and reading.scales:
        return line
    # Where only one side states its scale, the other may be in true units, or have lost its tags.
    stored, scaled = _peak(sample, reading), _peak(line.apply(sample), reading)
    if max(stored, scaled) <= 4 * min(stored, scaled):
        is_true = bool(stated) or sample.values.dtype.kind == "f"
    else:
        is_true = (max(stored, scaled) <= 4 * reading.top) == (scaled > stored)
    likely, is_shifted = line if is_true else None, given.offset != trained.offset
    if not is_shifted.any() or len(reading.curves) != sample.bands:
        return likely
    # Or it may count in fractions of the unit, from zero, as reflectances times 10,000 do.
    candidates = [likely]
    for unit in map(Line.of, _FRACTIONS):
        counted = given.into(unit) if stated else unit.into(trained)
        candidates.append(Line(*np.where(is_shifted, counted, likely or Line.of(1))))
    outside = [_outside(line.apply(sample) if line else sample, reading) for line in candidates]
    return candidates[np.argmin(outside)] if 2 * min(outside) + 0.05 < outside[0] else likely


def line_from_bytes(is_bool: bool, reading: ImageReading) -> Line:
    """An ordinary picture may stand in for a deeper one, from whose range it was made."""
    black, white = reading.intensity_range or (0, 255)
    if "int" in (reading.value_type or "") and 0 <= black < white <= 255 and not is_bool:
        black, white = 0, 255  # The training images held bytes too.
    return Line.of((white - black) / (1 if is_bool else 255), black)


def gain_to_counts(raster: Raster, reading: ImageReading) -> float:
    """Undoes a shift of a camera's counts to fill 16 bits, or their division by a full scale."""
    if not (reading.curves and reading.value_type == "uint16") or raster.values.dtype == np.uint8:
        return 1
    sample = intensity.sample_of(raster, _SAMPLED_COUNTS)[:, : raster.bands]
    sample, knots = sample[np.isfinite(sample)], np.concatenate(reading.curves)
    values = np.unique(sample)
    if len(values) < _FEWEST_COUNTS or values[0] < 0:  # A few values fit any step by chance.
        return 1
    if values[-1] <= 1:
        # Shares of a byte's range say nothing of the camera's.
        full = next((full for full in intensity.FULL_SCALES if _are_counts(values * full)), 1)
        return full if full > 255 else 1
    steps = [
        step
        for step in (4, 16, 64)
        if reading.top < min(values[-1], 2**16 / step)
        and _are_counts(values / step)
        and not _are_counts(np.unique(knots) / step)
    ]
    # Counts that were only rounded are multiples too, but no larger than those of training.
    excess = sample.mean() / knots.mean()
    return 1 / min([1, *steps[-1:]], key=lambda step: max(excess / step, step / excess))


def byte_scale(raster: Raster) -> tuple[intensity.Range, bool]:
    """Black and white, and whether this is one of the usual ways to hold an 8-bit picture."""
    kind, spread = raster.values.dtype, intensity.spread(raster, range(raster.bands))
    low, high = spread or (0, 0)
    if kind.kind == "f" and low >= -0.02 and high <= 1.02:
        return (0, 1), True
    if low >= -0.02 * high and high <= 260 and (kind.kind != "f" or high > 4):
        return (0, 255), True
    sample = intensity.sample_of(raster)[:, : raster.bands]
    # A few round numbers are multiples of a large step by chance.
    for step in _WIDENINGS[:: 1 if len(np.unique(sample)) > 4 else -1]:
        if low >= 0 and high <= 255 * step and not np.nansum(sample % step):
            return (0, 255 * step), True
    if kind.str.endswith("u2") and high > 16383:
        return (0, 65535), True
    return intensity.choose_range([(low, high)]), False


def _are_counts(distinct: np.ndarray) -> bool:
    return bool((abs(distinct - distinct.round()) < 0.01).all() and (np.diff(distinct) > 0.5).all())


def _outside(raster: Raster, reading: ImageReading) -> float:
    """The share of the values that lie beyond their band's range in training."""
    values = intensity.sample_of(raster)[:, : len(reading.curves)]
    least, most = np.transpose([(curve[0], curve[-1]) for curve in reading.curves])
    return float(np.sum((values < least) | (values > most)) / max(1, np.isfinite(values).sum()))


def _peak(raster: Raster, reading: ImageReading) -> float:
    shown = [band - 1 for band in reading.bands or (1, 2, 3) if band <= raster.bands]
    return float(np.abs(intensity.spread(raster, shown) or 0).max())
