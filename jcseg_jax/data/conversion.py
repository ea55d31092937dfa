"""Brings an image to the bands, the units and the pixel size of the training images."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.band_names import band_order
from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError, abridged, counted

INSIST = "To go on regardless, add --insist (insist=True in Python, data.insist in a config)."
_NAME_AXES = (
    " If a TIFF's slices are taken for channels or the reverse, save it with its axes, as in "
    "tifffile's metadata={'axes': 'ZYX'} or 'CYX'."
)
Line = tuple[np.ndarray, np.ndarray]  # each band's gain and offset
_COLOURS = ("red", "green", "blue")
# How tools widen a byte: to fill 16 bits, or by a shift to 16, 14, 12 or 10 bits.
_WIDENINGS = (257, 256, 64, 16, 4)
_SAMPLED_COUNTS, _FEWEST_COUNTS = 1 << 12, 16
_ONE, _FRACTIONS = np.array([[1.0], [0.0]]), (1e-2, 1e-3, 1e-4)  # a scale and an offset; scales
_SAME_PIXELS, _MOST_ENLARGED, _MOST_SHRUNK = 1.05, 4, 12


class Conversion(NamedTuple):
    """Found once for a whole stack or scene, so that all of its parts are read alike."""

    order: list[int] | None = None  # of the channels to take
    line: Line | None = None
    as_bytes: intensity.Range | None = None  # black and white, for a model of 8 bits
    zoom: tuple[float, float] | None = None  # a pixel's sides in training's, if both are known

    def selected(self, raster: Raster, reading: ImageReading) -> Raster:
        """The training images' bands, as they are stored, with all no-data in `missing`."""
        raster = _marked_as_in_training(raster, reading)
        if raster.palette is not None:
            colours = np.zeros((256, 3), np.uint8)
            colours[: len(raster.palette)] = raster.palette
            missing = with_missing(raster, reading).missing
            raster = Raster(colours[raster.values[..., 0]], missing=missing)
        raster = with_missing(raster, reading)
        if self.order:
            values = raster.values[..., self.order]
            raster = Raster(values, no_data=raster.no_data, missing=raster.missing)
        return raster

    def apply(self, raster: Raster, reading: ImageReading) -> Raster:
        """The `selected` bands, in the training images' units."""
        raster = self.selected(raster, reading)
        if self.line:
            stored, (gains, offsets) = (
                raster.values[..., : raster.bands],
                np.array(self.line, np.float32),
            )
            known = intensity.has_data(stored, raster.no_data or None)
            with np.errstate(over="ignore"):
                values = np.where(known, stored.astype(np.float32) * gains + offsets, np.nan)
            raster = Raster(values, missing=raster.missing)
        if self.as_bytes:
            values = intensity.to_bytes(
                raster.values, range(raster.bands), self.as_bytes, raster.no_data
            )
            raster = Raster(values, missing=raster.missing)
        return raster


def conversion_for(
    sample: Raster, source: str, reading: ImageReading, insist: bool = False
) -> Conversion:
    """Raises where a band is missing or a guess would be needed, unless the user insists."""
    if sample.values.dtype.kind not in "buif":
        raise InputError(f"{source}: expected real numbers; got {sample.values.dtype}.")

    def refuse(cause: str) -> None:
        if not insist:
            raise InputError(f"{source}: {cause} {INSIST}")

    sample, zoom = _marked_as_in_training(sample, reading), _zoom(sample, reading)
    if zoom and not 1 / _MOST_SHRUNK <= math.sqrt(math.prod(zoom)) <= _MOST_ENLARGED:
        assert reading.pixel_metres
        width = reading.pixel_metres[1]
        refuse(
            f"its pixels are {zoom[1] * width:.3g} m wide, and those of the training images "
            f"{width:.3g} m. Resample it, correct its pixel size, or train on such images."
        )
        zoom = None
    order, fault = _order(sample, reading)
    if fault:
        is_paged = (sample.paged or sample.bands == 1) and not (sample.is_map or sample.band_names)
        refuse(f"{fault}. Export and name its bands as in training.{_NAME_AXES * is_paged}")
    conversion = Conversion(order, zoom=zoom)
    conversion = conversion._replace(line=_line(sample, conversion, reading))
    raster = conversion.apply(sample, reading)
    kind = raster.values.dtype
    if kind.kind == "b" or (kind == np.uint8 and reading.is_deep):
        if reading.value_type and raster.bands > MOST_AS_COLOURS and _top(reading) > 255:
            refuse(f"has 8 bits, and the training images are {reading.value_type}. Keep its depth.")
        return _from_bytes(raster, conversion, reading)
    if not conversion.line and (gain := _gain_to_counts(raster, reading)) != 1:
        return conversion._replace(line=(np.full(raster.bands, gain), np.zeros(raster.bands)))
    if kind == np.uint8 or reading.intensity_range or reading.value_type:
        return conversion
    scale, is_certain = _byte_scale(raster)
    if not is_certain:
        low, high = intensity.spread(raster, range(raster.bands)) or scale
        refuse(
            f"holds {kind.name} values from {low:g} to {high:g}, and the training images have 8 "
            "bits, so its white is unknown. Convert it as they were, or to floats from 0 to 1."
        )
    return conversion._replace(as_bytes=scale)


def with_missing(raster: Raster, reading: ImageReading) -> Raster:
    """With all of its no-data in `missing`, be it marked by a value, a mask or alpha."""
    raster = _marked_as_in_training(raster, reading)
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


def in_trained_order(raster: Raster, reading: ImageReading) -> list[int] | slice:
    """All bands, with those first that the training images had by name, and in their order."""
    names = raster.band_names[: raster.bands]
    found = band_order(reading.band_names or _COLOURS, names)
    if None in found:
        return slice(None)
    return [*dict.fromkeys([*(place or 0 for place in found), *range(len(names))])]


def _marked_as_in_training(raster: Raster, reading: ImageReading) -> Raster:
    """GDAL calls any fourth band of bytes alpha, also infrared, and an array has lost its tags."""
    raster = raster.as_stored() if raster.is_imagej and not reading.sees_imagej_tables else raster
    counts = len(reading.curves), reading.band_count, *(reading.bands or ())
    raster = replace(raster, has_alpha=raster.has_alpha and raster.values.shape[2] not in counts)
    # In a file of bytes that marks nothing, pure black and white are colours.
    is_unmarked = raster.no_data is None and (raster.is_array or raster.values.dtype != np.uint8)
    return replace(raster, no_data=reading.no_data) if is_unmarked else raster


def _zoom(raster: Raster, reading: ImageReading) -> tuple[float, float] | None:
    metres = raster.pixel_size and raster.pixel_size.metres
    if not (metres and reading.pixel_metres):
        return None
    down, across = np.divide(metres, reading.pixel_metres).tolist()
    return (1, 1) if max(down, across, 1 / down, 1 / across) < _SAME_PIXELS else (down, across)


def _order(raster: Raster, reading: ImageReading) -> tuple[list[int] | None, str]:
    """The channels to take, unless it is all as they are; and what is wrong, if anything."""
    count = 3 if raster.palette is not None else raster.bands
    given = raster.band_names[:count] if raster.palette is None else ()
    trained = reading.band_names or ("",) * (reading.band_count or 0)
    is_picture = not (any(trained) or raster.paged or raster.is_map or reading.bands)
    if is_picture and reading.is_grey and count == 3 and (stain := _stain(raster)) is not None:
        return [stain], ""
    if not trained:
        colours = band_order(_COLOURS, given)
        if None not in colours and not reading.is_deep:
            return _unless_plain(colours, count), ""
        is_picture = count in (1, 3) or (count == 4 and raster.values.dtype == np.uint8)
        is_picture &= not (raster.paged and len(reading.curves) == 1 < count)
        fault = f"has {counted(count, 'band')}, and the training images are grey or RGB pictures"
        return None, "" if is_picture or reading.bands else fault
    if is_picture and (len(trained), count) == (1, 3) and is_grey(raster):
        return None if raster.palette is not None else [0], ""
    order = band_order(trained, given or ("",) * count)
    if None not in order:
        return _unless_plain(order, count), ""
    if not (any(trained) and any(given)):
        return None, f"the number of bands is {count}, but the training images have {len(trained)}"
    lacking = [band for band, place in enumerate(order) if place is None]
    named = [f"'{trained[band]}'" for band in lacking if trained[band]]
    held = abridged([f"'{name}'" if name else "an unnamed one" for name in given], 16)
    noun = "bands" if len(named) > 1 else "band"
    return None, f"lacks the {noun} {abridged(named or [lacking[0] + 1])}, and has {held}"


def _unless_plain(order: list[int | None], count: int) -> list[int] | None:
    return None if order == [*range(count)] else [place or 0 for place in order]


def is_grey(raster: Raster) -> bool:
    colours = _colours(raster)
    return bool((colours == colours[..., :1]).all())


def _stain(raster: Raster) -> int | None:
    """The channel that holds a grey image which was saved in one colour, as DAPI is in blue."""
    colours = _colours(raster)
    lit = np.flatnonzero(colours.any(axis=(0, 1)))
    is_tinted = 0 < len(lit) < 3 and (colours[..., lit[0]] == colours[..., lit[-1]]).all()
    return int(lit[0]) if is_tinted else None


def _colours(raster: Raster) -> np.ndarray:
    return raster.values[..., : raster.bands] if raster.palette is None else raster.palette[None]


def _line(sample: Raster, conversion: Conversion, reading: ImageReading) -> Line | None:
    """From the file's stored values to the training images', by the scales that both state."""
    bands = conversion.order or [*range(sample.bands)]
    given, trained = (
        np.array([scales, offsets]) if scales else _ONE
        for scales, offsets in ((sample.scales, sample.offsets), (reading.scales, reading.offsets))
    )
    given = given[:, bands] if sample.scales else given.repeat(len(bands), axis=1)
    if trained.shape[1] not in (1, len(bands)) or np.allclose(given, trained, atol=0):
        return None
    line = _between(given, trained)
    if sample.scales and reading.scales:
        return line
    # Where only one side states its scale, the other may be in true units, or have lost its tags.
    stored, scaled = (
        _peak(conversion._replace(line=way).apply(sample, reading), reading) for way in (None, line)
    )
    if max(stored, scaled) <= 4 * min(stored, scaled):
        is_true = bool(sample.scales) or sample.values.dtype.kind == "f"
    else:
        is_true = (max(stored, scaled) <= 4 * _top(reading)) == (scaled > stored)
    likely, is_shifted = line if is_true else None, given[1] != trained[1]
    if not is_shifted.any() or len(reading.curves) != len(bands):
        return likely
    # Or it may count in fractions of the unit, from zero, as reflectances times 10,000 do.
    ways, others = [likely], np.array(likely or [[1], [0]])
    for unit in _FRACTIONS:
        own, theirs = (given, unit * _ONE) if sample.scales else (unit * _ONE, trained)
        gains, offsets = np.where(is_shifted, _between(own, theirs), others)
        ways.append((gains, offsets))
    outside = [_outside(conversion._replace(line=w).apply(sample, reading), reading) for w in ways]
    return ways[np.argmin(outside)] if 2 * min(outside) + 0.05 < outside[0] else likely


def _between(given: np.ndarray, trained: np.ndarray) -> Line:
    return given[0] / trained[0], (given[1] - trained[1]) / trained[0]


def _outside(raster: Raster, reading: ImageReading) -> float:
    """The share of the values that lie beyond their band's range in training."""
    values = intensity.sample_of(raster)[:, : len(reading.curves)]
    least, most = np.transpose([(curve[0], curve[-1]) for curve in reading.curves])
    return float(np.sum((values < least) | (values > most)) / max(1, np.isfinite(values).sum()))


def _peak(raster: Raster, reading: ImageReading) -> float:
    shown = [band - 1 for band in reading.bands or (1, 2, 3) if band <= raster.bands]
    return float(np.abs(intensity.spread(raster, shown) or 0).max())


def _top(reading: ImageReading) -> float:
    return float(np.abs(reading.intensity_range or 255).max())


def _from_bytes(raster: Raster, conversion: Conversion, reading: ImageReading) -> Conversion:
    """An ordinary picture may stand in for a deeper one, from whose range it was made."""
    if not reading.intensity_range:
        return conversion._replace(as_bytes=(0, 1))
    is_bool, (black, white) = raster.values.dtype.kind == "b", reading.intensity_range
    if "int" in (reading.value_type or "") and 0 <= black < white <= 255 and not is_bool:
        black, white = 0, 255  # The training images held bytes too.
    ones = np.ones(raster.bands)
    gains = ones * (white - black) / (1 if is_bool else 255)
    return conversion._replace(line=(gains, ones * black))


def _gain_to_counts(raster: Raster, reading: ImageReading) -> float:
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
        if _top(reading) < min(values[-1], 2**16 / step)
        and _are_counts(values / step)
        and not _are_counts(np.unique(knots) / step)
    ]
    # Counts that were only rounded are multiples too, but no larger than those of training.
    excess = sample.mean() / knots.mean()
    return 1 / min([1, *steps[-1:]], key=lambda step: max(excess / step, step / excess))


def _are_counts(distinct: np.ndarray) -> bool:
    return bool((abs(distinct - distinct.round()) < 0.01).all() and (np.diff(distinct) > 0.5).all())


def _byte_scale(raster: Raster) -> tuple[intensity.Range, bool]:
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
