"""Images and labels that are already in memory, as a data set."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.images import ImageReading, raster_of, render
from jcseg_jax.data.masks.channels import View
from jcseg_jax.data.masks.in_memory import Truth, legend_of, meanings_of, tags_of, truth_of
from jcseg_jax.data.masks.stored import StoredMask, as_codes
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.reading import reading_for
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES = 64


def dataset_of(images: Any, labels: Any, settings: DataSettings) -> Dataset:
    """Without `settings.classes`, classes are named by their values."""
    images, labels = _paired(images, labels)
    names = [f"image {index}" for index in range(len(images))]
    wanted = ImageReading(bands=settings.bands)
    rasters = [
        checked_raster(image, name, wanted) for image, name in zip(images, names, strict=True)
    ]
    truths = [
        truth_of(own, raster.values.shape[:2], name, settings.void)
        for own, raster, name in zip(labels, rasters, names, strict=True)
    ]
    notes: list[str] = []
    legend = legend_of(truths, settings, notes)
    dataset = Dataset(legend.classes, {}, notes=notes)
    dataset.reading = reading_for(settings, rasters[:: 1 + len(rasters) // _SAMPLED_IMAGES])
    classes = ClassIndex(legend.classes)
    masks = [truth for truth in truths if isinstance(truth, StoredMask)]
    samples = [(replace(mask, palette=None), View(as_codes(mask.pixels))) for mask in masks]
    style = partial(style_of, legend, samples)

    def example(name: str, raster: Any, truth: Truth) -> Example:
        read = partial(render, raster, name, dataset.reading, dataset.findings.add)
        if isinstance(truth, frozenset):
            return Example(name, name, read, tags=tags_of(truth, legend, classes, name))
        if truth is None:
            return Example(name, name, read, lambda shape: np.full(shape, VOID, np.int16))
        meanings = meanings_of(truth, legend, name)
        return Example(name, name, read, lambda _: truth.paint(meanings), mask_style=style)

    dataset.splits["train"] = list(map(example, names, rasters, truths))
    return dataset


def _paired(images: Any, labels: Any) -> tuple[list[Any], list[Any]]:
    """A lone image, known by its lone mask, becomes a list too."""
    if isinstance(images, Image.Image) or _is_one_mask(labels):
        is_list = isinstance(images, list | tuple)
        images, labels = images if is_list else [images], [labels]
    try:
        images, labels = list(images), list(labels)
    except TypeError:
        raise InputError("Expected a list of images, and a list of their labels.") from None
    if not 0 < len(images) == len(labels):
        raise InputError(f"There are {len(images)} images and {len(labels)} labels. Give as many.")
    return images, labels


def _is_one_mask(labels: Any) -> bool:
    return isinstance(labels, Image.Image) or getattr(labels, "ndim", 0) == 2


def checked_raster(image: Any, name: str, reading: ImageReading) -> Any:
    try:
        raster = raster_of(image, name, reading)
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: is not an array of numbers ({error}).") from None
    if raster.values.dtype.kind not in "buif" or not raster.values.size:
        values = raster.values
        raise InputError(f"{name}: expected real numbers; got {values.dtype} {values.shape}.")
    return raster
