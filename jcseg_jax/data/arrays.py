"""Images and labels that are already in memory, as a data set."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.classes import class_index
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.images import ImageReading, raster_of, render
from jcseg_jax.data.reading import reading_for
from jcseg_jax.errors import InputError

_SAMPLED_IMAGES = 64
Truth = np.ndarray | frozenset[Any] | None  # a mask, tags, or nothing


def dataset_of(images: Any, labels: Any, settings: DataSettings) -> Dataset:
    """`settings.classes` is a list of names, or None to name classes by their values."""
    images, labels = _paired(images, labels)
    names = [f"image {index}" for index in range(len(images))]
    wanted = ImageReading(bands=settings.bands)
    rasters = [_raster(image, name, wanted) for image, name in zip(images, names, strict=True)]
    truths = [
        _truth(own, raster.values.shape[:2], name, settings.void)
        for own, raster, name in zip(labels, rasters, names, strict=True)
    ]
    highest = max((int(t.max()) for t in truths if isinstance(t, np.ndarray)), default=VOID)
    dataset = Dataset(settings.classes or _classes_in(truths, highest), {})
    if len(dataset.classes) < 2 or not (
        highest > VOID or any(isinstance(t, frozenset) for t in truths)
    ):
        raise InputError("labels: expected at least two classes. Label some of each.")
    first = int(0 in settings.void and highest == len(dataset.classes))
    dataset.reading = reading_for(settings, rasters[:: 1 + len(rasters) // _SAMPLED_IMAGES])

    def example(name: str, raster: Any, truth: Truth) -> Example:
        read = partial(render, raster, name, dataset.reading, dataset.findings.add)
        if isinstance(truth, frozenset):
            return Example(name, name, read, tags=_tags(truth, dataset.classes, name))
        if truth is None:
            return Example(name, name, read, lambda shape: np.full(shape, VOID, np.int16))
        if truth.max() - first >= len(dataset.classes):
            raise InputError(
                f"{name}: its labels reach {truth.max()}, but there are {len(dataset.classes)} "
                "classes. Number them from 0, and use -1 or void= for unlabelled pixels."
            )
        return Example(name, name, read, lambda _: np.maximum(truth - first, VOID))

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


def _raster(image: Any, name: str, reading: ImageReading) -> Any:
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


def _truth(labels: Any, shape: tuple[int, ...], name: str, void: Sequence[Any]) -> Truth:
    if labels is None:
        return None
    is_names = isinstance(labels, list | tuple) and all(isinstance(tag, str) for tag in labels)
    if isinstance(labels, set | frozenset) or is_names:
        return frozenset(labels)
    try:
        values = np.asarray(labels)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: its labels are not an array ({error}).") from None
    if values.shape != shape or values.dtype.kind not in "buif":
        raise InputError(
            f"{name}: expected labels of shape {shape}, with a class number at each pixel, or a "
            f"set of tags; got {values.dtype} {values.shape}."
        )
    is_void = np.isin(values, [VOID, *(code for code in void if isinstance(code, int))])
    known = values[~is_void].astype(float)
    for value in known[~((known >= 0) & (known < MAX_CLASSES) & (known == known.round()))][:1]:
        raise InputError(
            f"{name}: its labels hold {value:g}. Expected whole numbers below {MAX_CLASSES}, and "
            "-1 or the values of void= for unlabelled pixels."
        )
    mask = np.full(shape, VOID, np.int16)
    mask[~is_void] = known
    return mask


def _classes_in(truths: list[Truth], highest: int) -> list[str]:
    tags = {tag for truth in truths if isinstance(truth, frozenset) for tag in truth}
    if any(isinstance(tag, str) for tag in tags):
        if highest > VOID or not all(isinstance(tag, str) for tag in tags):
            raise InputError("classes: is missing, so named tags have no numbers. List the names.")
        return sorted(tags)
    numbers = [int(tag) for tag in tags if isinstance(tag, int | np.integer) and tag < MAX_CLASSES]
    return [str(value) for value in range(max([highest, *numbers]) + 1)]


def _tags(tags: frozenset[Any], classes: list[str], name: str) -> frozenset[int]:
    def index(tag: Any) -> int:
        if isinstance(tag, int | np.integer) and 0 <= tag < len(classes):
            return int(tag)
        try:
            return class_index(str(tag), classes)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    return frozenset(map(index, tags))
