"""Images and labels that are already in memory, as a data set."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import raster_of, render
from jcseg_jax.data.masks.in_memory import Truth, legend_of, meanings_of, tags_of, truth_of
from jcseg_jax.data.masks.stored import StoredMask
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.rasters.axes import ArrayStack
from jcseg_jax.data.reading import reading_for
from jcseg_jax.data.volume import places_in
from jcseg_jax.errors import InputError, counted

_SAMPLED_IMAGES = 64


def dataset_of(
    images: Any, labels: Any, settings: DataSettings, axes: str | None = None
) -> Dataset:
    """Without `settings.classes`, classes are named by their values."""
    stacks = list[ArrayStack]()
    if axes is None:
        images, labels = _paired(images, labels)
    else:
        stacks, labels = _sliced(images, labels, axes)
        images = [raster for stack in stacks for raster in stack]
    owners = [at if s.sizes else None for at, s in enumerate(stacks) for _ in range(len(s))]
    names = [f"image {index}" for index in range(len(images))]
    rasters = [checked_raster(*pair, settings) for pair in zip(images, names, strict=True)]
    truths = [
        truth_of(given, raster.values.shape[:2], name, settings.void)
        for given, raster, name in zip(labels, rasters, names, strict=True)
    ]
    notes: list[str] = []
    legend = legend_of(truths, settings, notes, owners or [None] * len(images))
    dataset = Dataset(legend.classes, {}, notes=notes, insist=settings.insist)
    dataset.reading = reading_for(settings, rasters[:: 1 + len(rasters) // _SAMPLED_IMAGES])
    classes = ClassIndex(legend.classes)
    masks = [truth for truth in truths if isinstance(truth, StoredMask)]
    style = partial(style_of, legend, [replace(mask, palette=None) for mask in masks])

    def example(name: str, raster: Any, truth: Truth) -> Example:
        read = partial(render, raster, name, dataset.reading, settings.insist)
        plain = Example(name, name, lambda: read().rgb, read_rendering=read)
        if isinstance(truth, frozenset):
            return replace(plain, tags=tags_of(truth, legend, classes, name))
        if truth is None:
            return replace(plain, read_labels=lambda shape: np.full(shape, VOID, np.int16))
        meanings = meanings_of(truth, legend, name)
        if legend.others is not None:
            plain = replace(plain, read_objects=lambda _: truth.numbered())
        return replace(plain, read_labels=lambda _: truth.paint(meanings), mask_style=style)

    examples = map(example, names, rasters, truths)
    slices = [placed for s in stacks for placed in _placed(s, [*islice(examples, len(s))])]
    dataset.splits["train"] = slices or list(examples)
    return dataset


def _placed(stack: ArrayStack, slices: list[Example]) -> list[Example]:
    places = places_in(lambda: stack, lambda index: slices[index].rendering())
    return [replace(example, place=places.get(index)) for index, example in enumerate(slices)]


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
        given = f"{counted(len(images), 'image')} and {counted(len(labels), 'label')}"
        raise InputError(f"You gave {given}. Give as many of each.")
    return images, labels


def _sliced(images: Any, labels: Any, axes: str) -> tuple[list[ArrayStack], list[Any]]:
    """One array or a list of them. Each has labels with the same axes, but for C."""
    pairs = _paired(images, labels) if isinstance(images, list | tuple) else ([images], [labels])
    stacks, masks = [], list[Any]()
    for number, (image, given) in enumerate(zip(*pairs, strict=True)):
        stack = ArrayStack(image, axes, f"image {number}")
        drawn = ArrayStack(given, re.sub("[CS]", "", axes.upper()), f"image {number}'s labels")
        if drawn.sizes != stack.sizes:
            raise InputError(f"image {number}: has {stack.sizes} slices, and labels {drawn.sizes}.")
        stacks.append(stack)
        masks += (mask.values[..., 0] for mask in drawn)
    return stacks, masks


def _is_one_mask(labels: Any) -> bool:
    return isinstance(labels, Image.Image) or getattr(labels, "ndim", 0) == 2


def checked_raster(image: Any, name: str, settings: DataSettings) -> Any:
    reading = ImageReading(bands=settings.bands) if settings.bands else None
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
