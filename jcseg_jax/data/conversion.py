"""Brings an image to the bands, the units and the pixel size of the training images."""

import math
from typing import NamedTuple

import numpy as np

from jcseg_jax.data import units
from jcseg_jax.data.band_names import band_order
from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.no_data import gaps_in, marked_as_in_training, with_gaps_missing, with_missing
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.raster import COLOURS, Raster
from jcseg_jax.errors import InputError, abridged, counted

INSIST = (
    "To go on regardless, add --insist to predict, --set data.insist=true to train or paint, or "
    "insist=True in Python."
)
_NAME_AXES = (
    " If a TIFF's slices are taken for channels or the reverse, save it with its axes, as in "
    "tifffile's metadata={'axes': 'ZYX'} or 'CYX'. If a NIfTI's channels are frames, "
    "set its intent to 'time series'."
)
_SAME_PIXELS, _MOST_ENLARGED, _MOST_SHRUNK = 1.05, 4, 12
_FEW_GAPS = 0.01


class Conversion(NamedTuple):
    """Found once for a whole stack or map, so that all of its parts are read alike."""

    order: list[int] | None = None  # of the channels to take
    # For each of those bands that the model needs, the share of the data that its gaps take away.
    gaps: dict[int, float] | None = None
    line: units.Line | None = None
    as_bytes: intensity.Range | None = None  # black and white, for a model of 8 bits
    zoom: tuple[float, float] | None = None  # a pixel's sides in training's, if both are known

    @property
    def remark(self) -> str:
        """On the first band whose gaps take away more than a little."""
        bands = [band for band, share in (self.gaps or {}).items() if share > _FEW_GAPS]
        return f"with gaps in band {bands[0] + 1}" if bands else ""

    def selected(self, raster: Raster, reading: ImageReading) -> Raster:
        """The training images' bands, as they are stored, with all no-data in `missing`."""
        raster = with_missing(raster, reading).in_colours()
        if self.order:
            values = raster.values[..., self.order]
            raster = Raster(values, no_data=raster.no_data, missing=raster.missing)
        return with_gaps_missing(raster, reading, self.gaps) if self.gaps else raster

    def apply(self, raster: Raster, reading: ImageReading) -> Raster:
        """The `selected` bands, in the training images' units."""
        raster = self.selected(raster, reading)
        raster = self.line.apply(raster) if self.line else raster
        if not self.as_bytes:
            return raster
        values = intensity.to_bytes(
            raster.values, range(raster.bands), self.as_bytes, raster.no_data
        )
        return Raster(values, missing=raster.missing)


def conversion_for(
    raster: Raster, source: str, reading: ImageReading, insist: bool = False
) -> Conversion:
    """Raises where a band is missing or a guess would be needed, unless the user insists."""
    if raster.values.dtype.kind not in "buif":
        raise InputError(f"{source}: expected real numbers; got {raster.values.dtype}.")

    def refuse(cause: str) -> None:
        if not insist:
            raise InputError(f"{source}: {cause} {INSIST}")

    raster, zoom = marked_as_in_training(raster, reading), _zoom(raster, reading)
    if zoom and not 1 / _MOST_SHRUNK <= math.sqrt(math.prod(zoom)) <= _MOST_ENLARGED:
        assert reading.pixel_metres
        width = reading.pixel_metres[1]
        refuse(
            f"its pixels are {zoom[1] * width:.3g} m wide, and those of the training images "
            f"{width:.3g} m. Resample it, correct its pixel size, or train on such images."
        )
        zoom = None
    order, fault = _order(raster, reading)
    if fault:
        is_paged = (raster.paged or raster.bands == 1) and not (raster.is_map or raster.band_names)
        refuse(f"{fault}. Export and name its bands as in training.{_NAME_AXES * is_paged}")
    sample = Conversion(order).selected(intensity.thinned(raster), reading)
    is_stated = raster.scales and (reading.scales or not raster.is_levelled)
    stated = units.Line.of(raster.scales, raster.offsets) if is_stated else None
    stated = stated and units.Line(*np.array(stated)[:, order or range(raster.bands)])
    line = units.stated_line(sample, stated, reading)
    conversion = Conversion(order, _gaps(sample, reading), line, zoom=zoom)
    sample = line.apply(sample) if line else sample

    kind = sample.values.dtype
    if kind.kind == "b" and not reading.intensity_range:
        return conversion._replace(as_bytes=(0, 1))
    if kind.kind == "b" or (kind == np.uint8 and reading.is_deep):
        if reading.value_type and sample.bands > MOST_AS_COLOURS and reading.top > 255:
            refuse(f"has 8 bits, and the training images are {reading.value_type}. Keep its depth.")
        return conversion._replace(line=units.line_from_bytes(kind.kind == "b", reading))
    if not line and (gain := units.gain_to_counts(sample, reading)) != 1:
        return conversion._replace(line=units.Line.of(gain))
    if kind == np.uint8 or reading.intensity_range or reading.value_type:
        return conversion
    scale, is_certain = units.byte_scale(sample)
    if not is_certain:
        low, high = intensity.spread(sample, range(sample.bands)) or scale
        refuse(
            f"holds {kind.name} values from {low:g} to {high:g}, and the training images have 8 "
            "bits, so its white is unknown. Convert it as they were, or to floats from 0 to 1."
        )
    return conversion._replace(as_bytes=scale)


def in_trained_order(raster: Raster, reading: ImageReading) -> list[int] | slice:
    """All bands, with those first that the training images had by name, and in their order."""
    names = raster.band_names[: raster.bands]
    order = band_order(reading.band_names or COLOURS, names)
    if None in order:
        return slice(None)
    return [*dict.fromkeys([*(place or 0 for place in order), *range(len(names))])]


def _gaps(sample: Raster, reading: ImageReading) -> dict[int, float]:
    missing = 0 if sample.missing is None else sample.missing.sum()
    pixels = max(1, math.prod(sample.values.shape[:2]) - missing)
    needed = reading.needed_bands(sample.bands)
    return {band: float(gaps_in(sample, reading, band).sum() / pixels) for band in needed}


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
        colours = band_order(COLOURS, given)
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
