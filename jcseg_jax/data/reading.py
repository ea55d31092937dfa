"""Finds from the training images how all images are to be read."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import multimode
from typing import NamedTuple, cast, get_args

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.band_names import common_names
from jcseg_jax.data.conversion import conversion_for, is_grey
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.image_reading import ImageReading, ValueType
from jcseg_jax.data.images import picked_bands, render
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.curves import Curve, curves_of
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.volume import Volume, places_in
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES, _SAMPLED_VALUES, _KEPT_VALUES = 64, 1 << 17, 1 << 18
# Images whose pixels differ by more than this factor were chosen to teach every magnification.
_ALIKE_PIXELS = 3
_MOST_FLAGS = 32
_SEEN_ALONE = (
    "The model sees each slice of these alone, as they do not say that the slices lie along depth. "
    "If they do, save them with the axes ZYX"
)


class _Sample(NamedTuple):
    values: np.ndarray  # (pixels, bands)
    is_deep: bool
    is_paged: bool  # Its bands are pages or files, and so no colours.


def find_reading(settings: DataSettings, examples: list[Example]) -> ImageReading:
    """Depends on the files alone, so that every host finds the same."""
    files = [example.file for example in examples if example.file]
    if files and not settings.bands and _passes(files[0].has_unnamed_planes):
        settings = settings.changed(bands=(1, 2, 3))  # Its mask is flat.
    deep = files if settings.bands else [file for file in files if _passes(file.may_be_deep)]
    reading = reading_for(settings, _sample(deep, bool(settings.bands)))
    if len(deep) == len(files):
        return reading
    return reading.changed(is_grey=all(map(is_grey, _sample(files, False))))


def reading_for(settings: DataSettings, rasters: Iterable[Raster]) -> ImageReading:
    """The usual image's bands and units hold for all, and the others are brought to those."""
    reading = ImageReading(bands=settings.bands)
    rasters = [
        _thinned(with_missing(_with_infrared(raster), reading))
        for raster in rasters
        if raster.values.dtype.kind in "buif"
    ]
    if not rasters:
        return ImageReading(bands=settings.bands, intensity_range=settings.intensity_range)
    rasters = _levelled_alike(settings, rasters)
    reading = _described(settings, rasters)
    if reading.zeros_are_blank:
        rasters = [with_missing(raster, reading) for raster in rasters]
    first = _with_values(settings, reading, [r for r in rasters if _is_as_read(r, reading)])
    samples = []
    for raster in rasters:
        with contextlib.suppress(InputError):  # The survey reports it.
            conversion = conversion_for(raster, "", first, insist=True)
            if raster.values.dtype in (np.uint8, bool) and not raster.scales:
                conversion = conversion._replace(line=None)
            converted = conversion._replace(as_bytes=None, gaps=None).apply(raster, first)
            samples.append(replace(converted, paged=raster.paged))
    return _with_values(settings, reading, samples)


def _thinned(raster: Raster) -> Raster:
    part = intensity.thinned(raster, _KEPT_VALUES // raster.values.shape[2])
    missing = None if part.missing is None else part.missing.copy()
    return replace(raster, values=part.values.copy(), missing=missing, stored=None)


def _levelled_alike(settings: DataSettings, rasters: list[Raster]) -> list[Raster]:
    """Volumes are brought to one brightness if most can be, unless the user gives a range."""
    if 2 * sum(r.is_levelled for r in rasters) > len(rasters) and not settings.intensity_range:
        return sorted(rasters, key=lambda raster: not raster.is_levelled)
    return [replace(r, scales=(), offsets=()) if r.is_levelled else r for r in rasters]


def _described(settings: DataSettings, rasters: list[Raster]) -> ImageReading:
    """What the files say of themselves."""
    count = min(multimode(raster.bands for raster in rasters))
    alike = [raster for raster in rasters if raster.bands == count]
    named = [raster.band_names[:count] for raster in alike if any(raster.band_names[:count])]
    names = common_names(named) if 2 * len(named) >= len(alike) else ()
    are_bands = all((raster.paged or raster.is_map) and raster.palette is None for raster in alike)
    usual = next((raster for raster in alike if raster.band_names[:count] == names), alike[0])
    marks = {raster.no_data for raster in rasters}
    no_data = marks.pop() if len(marks) == 1 else None
    return ImageReading(
        bands=settings.bands,
        band_count=count if settings.bands or count not in (1, 3) else None,
        is_grey=all(map(is_grey, rasters)),
        band_names=names or ("",) * count * are_bands,
        scales=usual.scales[:count],
        offsets=usual.offsets[:count],
        no_data=no_data if no_data is not None and abs(no_data) < 1e30 else None,
        zeros_are_blank=all(map(_is_far_from_zeros, alike)),
        pixel_metres=_pixel_metres(rasters),
    )


def _is_far_from_zeros(raster: Raster) -> bool:
    """Whether it is a deep map in which 0 in all bands can only be the border of a clip or a warp.

    The air alone brightens two bands of any scene, whereas heights and slopes do reach zero.
    """
    if not raster.is_map or raster.bands < 3 or raster.values.dtype.itemsize == 1:
        return False
    values = np.nan_to_num(intensity.sample_of(raster)[:, : raster.bands])
    if not len(values := values[values.any(axis=1)]):
        return True
    low, middle = np.quantile(values, [0.005, 0.5], axis=0)
    return bool(np.sum((low > 0) & (low > middle / 20)) >= 2)


def _pixel_metres(rasters: list[Raster]) -> tuple[float, float] | None:
    sizes = [raster.pixel_size.metres for raster in rasters if raster.pixel_size]
    known = sorted(filter(None, sizes), key=math.prod)
    if 2 * len(known) < len(rasters):
        return None
    are_alike = math.prod(known[-1]) <= _ALIKE_PIXELS**2 * math.prod(known[0]) + 1e-24
    return known[(len(known) - 1) // 2] if are_alike else None


def _is_as_read(raster: Raster, reading: ImageReading) -> bool:
    stated = raster.scales[: raster.bands], raster.offsets[: raster.bands]
    return stated == (reading.scales, reading.offsets)


def _with_values(
    settings: DataSettings, reading: ImageReading, rasters: list[Raster]
) -> ImageReading:
    """With the intensity range, the type and the curves of images in the same units."""
    samples, spreads, kinds = list[_Sample](), list[intensity.Range](), set[np.dtype]()
    for raster in rasters:
        is_deep = raster.values.dtype not in (np.uint8, bool)
        values = intensity.sample_of(raster, _SAMPLED_VALUES // raster.bands)[:, : raster.bands]
        samples.append(_Sample(values, is_deep, raster.paged))
        if is_deep:
            kinds.add(raster.values.dtype)
            with contextlib.suppress(InputError):
                bands = picked_bands(raster, "", reading)
                spreads += filter(None, [intensity.spread(raster, bands)])
    count = min(multimode(sample.values.shape[1] for sample in samples), default=0)
    scale = settings.intensity_range or (intensity.choose_range(spreads) if spreads else None)
    alike = [sample for sample in samples if sample.values.shape[1] == count]
    curves = _curves(alike, settings, scale) if alike else ()
    reading = reading.changed(intensity_range=scale, value_type=_common_type(kinds))
    return reading.changed(curves=curves, sparse_bands=_sparse_bands(alike))


def _sparse_bands(samples: list[_Sample]) -> tuple[int, ...]:
    """Those that are nearly empty, and bands of flags whose usual one is the no-data value."""
    values = np.concatenate([sample.values for sample in samples] or [np.zeros((0, 0))])
    values = values[np.isfinite(values).any(axis=1)]

    def is_sparse(band: np.ndarray) -> bool:
        known = band[np.isfinite(band)]
        are_flags = len(np.unique(known)) <= _MOST_FLAGS
        return len(known) < (0.5 if are_flags else 0.05) * len(band)

    return tuple(place for place, band in enumerate(values.T) if is_sparse(band))


def apply_reading(dataset: Dataset, reading: ImageReading, insist: bool) -> None:
    def read(file: PictureFile) -> Rendering:
        raster = file.decode(pages_are_bands=bool(reading.bands))
        return render(raster, str(file.path), reading, insist)

    @cache
    def places(file: Path) -> dict[int, tuple[Volume, int]]:
        def open_stack() -> Stack:
            return cast(Stack, stack_in(file))

        if open_stack().doubtful_axis is not None:
            dataset.findings.add(_SEEN_ALONE, file)
        return places_in(open_stack, lambda index: read(PictureFile(Part(file, index).path)))

    def readable(example: Example) -> Example:
        if (part := example.part).slice is not None:
            example = replace(example, place=places(part.file).get(part.slice))
        return example.read_by(partial(read, example.file)) if example.file else example

    dataset.reading, dataset.insist = reading, insist
    for examples in dataset.splits.values():
        examples[:] = map(readable, examples)
    if (count := reading.band_count) and not reading.bands:
        seen = f"the first {min(3, count)}"
        seen = "the means of three groups of them" if reading.mixes_colours else seen
        dataset.notes.append(
            f"The images have {count} bands or pages. "
            + "The heads read all of them. " * bool(reading.curves)
            + f"The backbone sees {seen} as colours, and data.bands picks others."
        )
    if reading.intensity_range and not reading.mixes_colours:
        black, white = reading.intensity_range
        dataset.notes.append(
            f"The intensity range is {black:g} (black) to {white:g} (white), and is saved with "
            "the model. data.intensity_range sets another for training."
        )


def _common_type(kinds: set[np.dtype]) -> ValueType | None:
    if not kinds:
        return None
    name = np.result_type(*kinds).name
    return next((kind for kind in get_args(ValueType) if kind == name), "float32")


def _curves(
    samples: list[_Sample], settings: DataSettings, scale: intensity.Range | None
) -> tuple[Curve, ...]:
    """None where the colours hold all that the bands do."""
    deep = [sample for sample in samples if sample.is_deep]
    values = np.concatenate([sample.values for sample in deep or samples])
    count = values.shape[1]
    is_shown = len({*settings.bands}) == count if settings.bands else count <= 3
    if is_shown and not any(sample.is_paged for sample in samples):
        distinct = np.unique(values[np.isfinite(values)])
        if not (deep and scale and len(distinct)):
            return ()
        shown = intensity.to_bytes(distinct[None, :, None], [0], scale, None)
        if len(np.unique(shown)) == len(distinct):
            return ()
    return curves_of(scale[0] + values * np.ptp(scale) / 255 if scale and not deep else values)


def _with_infrared(raster: Raster) -> Raster:
    """A map's or an array's alpha is a band if it is seldom quite opaque or quite clear."""
    if not (raster.has_alpha and (raster.is_map or raster.is_array)):
        return raster
    alpha = raster.values[::8, ::8, -1]
    shown = alpha[alpha != 0]
    return replace(raster, has_alpha=2 * np.sum(shown == alpha.max()) >= len(shown))


def _passes(test: Callable[[], bool]) -> bool:
    try:
        return test()
    except InputError:
        return False


def _sample(files: list[PictureFile], pages_are_bands: bool) -> Iterator[Raster]:
    """An unreadable image is passed over, since the survey reports it."""
    for file in spaced(files, _SAMPLED_IMAGES):
        with contextlib.suppress(InputError):
            yield file.decode(pages_are_bands)
