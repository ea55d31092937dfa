"""Finds from the training images how all images are to be read."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.images import ImageReading, picked_bands, render
from jcseg_jax.data.rasters import intensity
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES = 64


def find_reading(settings: DataSettings, examples: list[Example]) -> ImageReading:
    """Depends on the files alone, so that every host finds the same."""
    files = [example.file for example in examples if example.file]
    files = files if settings.bands else [file for file in files if _may_be_deep(file)]
    return reading_for(settings, _sample(files, bool(settings.bands)))


def reading_for(settings: DataSettings, rasters: Iterable[Raster]) -> ImageReading:
    reading, band_counts = ImageReading(bands=settings.bands), []
    spreads: list[intensity.Range] = []
    for raster in rasters:
        band_counts.append(raster.bands)
        if raster.values.dtype != np.uint8 and raster.values.dtype.kind in "uif":
            with contextlib.suppress(InputError):
                bands = picked_bands(raster, "", reading)
                spreads += filter(None, [intensity.spread(raster.values, bands, raster.no_data)])
    usual = max(sorted(set(band_counts)), key=band_counts.count, default=0)
    found = intensity.choose_range(spreads) if spreads else None
    return ImageReading(
        bands=settings.bands,
        band_count=usual if usual and (settings.bands or usual not in (1, 3)) else None,
        intensity_range=settings.intensity_range or found,
    )


def apply_reading(dataset: Dataset, reading: ImageReading) -> None:
    def read(file: PictureFile) -> np.ndarray:
        raster = file.decode(pages_are_bands=bool(reading.bands))
        return render(raster, str(file.path), reading, dataset.findings.add)

    dataset.reading = reading
    for examples in dataset.splits.values():
        examples[:] = [
            replace(one, read_image=partial(read, one.file)) if one.file else one
            for one in examples
        ]
    if reading.band_count and not reading.bands:
        dataset.notes.append(
            f"The images have {reading.band_count} bands or pages, and the first "
            f"{min(3, reading.band_count)} are used as colours. data.bands picks others."
        )
    if reading.intensity_range:
        black, white = reading.intensity_range
        dataset.notes.append(
            f"The intensity range is {black:g} (black) to {white:g} (white), and is saved with "
            "the model. data.intensity_range sets another for training."
        )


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
