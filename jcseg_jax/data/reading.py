"""Finds from the training images how all images are to be read."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.images import ImageReading, picked_bands, render
from jcseg_jax.data.pictures import intensity
from jcseg_jax.data.pictures.decoding import PictureFile
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES = 64


def find_reading(settings: DataSettings, examples: list[Example]) -> ImageReading:
    """Depends on the files alone, so that every host finds the same.

    An unreadable image is passed over, since the survey reports it.
    """
    reading = ImageReading(bands=settings.bands, intensity_range=settings.intensity_range)
    files = [example.file for example in examples if example.file]
    files = files if settings.bands else [file for file in files if _may_be_deep(file)]
    count = min(len(files), _SAMPLED_IMAGES)
    spreads, band_counts = [], []
    for index in range(count):
        file = files[index * len(files) // count]
        with contextlib.suppress(InputError):
            bands, spread = _measure(file, reading)
            band_counts.append(bands)
            spreads += [spread] if spread else []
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


def _measure(file: PictureFile, reading: ImageReading) -> tuple[int, intensity.Range | None]:
    raster = file.decode(pages_are_bands=bool(reading.bands))
    bands = picked_bands(raster, str(file.path), reading)
    if raster.values.dtype in ("uint8", "bool") or raster.values.dtype.kind not in "uif":
        return raster.bands, None
    return raster.bands, intensity.spread(raster.values, bands, raster.no_data)
