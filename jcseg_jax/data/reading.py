"""Finds from the training images how all images are to be read."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.images import ImageReading, ValueType, picked_bands, render, with_missing
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.curves import Curve, curves_of
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES, _SAMPLED_VALUES = 64, 1 << 17


class _Sample(NamedTuple):
    values: np.ndarray  # (pixels, bands)
    is_deep: bool
    is_paged: bool  # Its bands are pages or files, and so no colours.


def find_reading(settings: DataSettings, examples: list[Example]) -> ImageReading:
    """Depends on the files alone, so that every host finds the same."""
    files = [example.file for example in examples if example.file]
    files = files if settings.bands else [file for file in files if _may_be_deep(file)]
    return reading_for(settings, _sample(files, bool(settings.bands)))


def reading_for(settings: DataSettings, rasters: Iterable[Raster]) -> ImageReading:
    reading, samples = ImageReading(bands=settings.bands), list[_Sample]()
    spreads, kinds = list[intensity.Range](), set[np.dtype]()
    for raster in (one for one in rasters if one.values.dtype.kind in "buif"):
        raster = with_missing(_with_infrared(raster), reading)
        is_deep = raster.values.dtype not in (np.uint8, bool)
        values = intensity.sample_of(raster, _SAMPLED_VALUES // raster.bands)[:, : raster.bands]
        samples.append(_Sample(values, is_deep, raster.paged))
        if is_deep:
            kinds.add(raster.values.dtype)
            with contextlib.suppress(InputError):
                bands = picked_bands(raster, "", reading)
                spreads += filter(None, [intensity.spread(raster, bands)])
    counts = [one.values.shape[1] for one in samples]
    usual = max(sorted(set(counts)), key=counts.count, default=0)
    scale = settings.intensity_range or (intensity.choose_range(spreads) if spreads else None)
    alike = [one for one in samples if one.values.shape[1] == usual]
    return ImageReading(
        bands=settings.bands,
        band_count=usual if usual and (settings.bands or usual not in (1, 3)) else None,
        intensity_range=scale,
        value_type=_common_type(kinds),
        curves=_curves(alike, settings, scale) if alike else (),
    )


def apply_reading(dataset: Dataset, reading: ImageReading) -> None:
    def read(file: PictureFile) -> Rendering:
        raster = file.decode(pages_are_bands=bool(reading.bands))
        return render(raster, str(file.path), reading, dataset.findings.add)

    dataset.reading = reading
    for examples in dataset.splits.values():
        examples[:] = [
            one.read_by(partial(read, one.file)) if one.file else one for one in examples
        ]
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
    return next((own for own in get_args(ValueType) if own == name), "float32")


def _curves(
    samples: list[_Sample], settings: DataSettings, scale: intensity.Range | None
) -> tuple[Curve, ...]:
    """None where the colours hold all that the bands do."""
    deep = [one for one in samples if one.is_deep]
    values = np.concatenate([one.values for one in deep or samples])
    count = values.shape[1]
    is_shown = len({*settings.bands}) == count if settings.bands else count <= 3
    if is_shown and not any(one.is_paged for one in samples):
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


def _may_be_deep(file: PictureFile) -> bool:
    try:
        return file.may_be_deep()
    except InputError:
        return False


def _sample(files: list[PictureFile], pages_are_bands: bool) -> Iterator[Raster]:
    """An unreadable image is passed over, since the survey reports it."""
    count = min(len(files), _SAMPLED_IMAGES)
    for index in range(count):
        with contextlib.suppress(InputError):
            yield files[index * len(files) // count].decode(pages_are_bands)
