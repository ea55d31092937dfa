"""`jcseg predict --measure`, as a function on arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError
from jcseg_jax.export.tables import Table, intensities, mean_names, tables_of, with_column
from jcseg_jax.objects.cleaning import cleaned
from jcseg_jax.objects.finding import finder_for


class Measurements(NamedTuple):
    """Each table maps a column's name to its values, which is what `pandas.DataFrame` takes.

    Attributes:
        classes: A row for each class, as in `images.csv`.
        objects: A row for each object, as in `objects.csv`.
        numbers: Each pixel's object, or 0.
    """

    classes: Table
    objects: Table
    numbers: np.ndarray


def measure(
    labels: Any,
    classes: Any,
    image: Any = None,
    *,
    confidence: Any = None,
    pixel_size: str | float | None = None,
    min_area: int | None = None,
    split: bool = False,
) -> Measurements:
    """Counts and measures the objects of every class but the one named `background`.

    Args:
        labels: (H, W) class indices with -1 for no data, as `predict` gives them. With further
            axes in front, each slice is measured by itself, and the tables gain `slice`.
        classes: Their names. Or the model, whose learned way of splitting then applies.
        image: For the mean intensities. It has the labels' shape, and may have bands last.
        confidence: For each pixel, such as `model.predict_proba(image).max(axis=-1)`.
        pixel_size: A pixel's side, such as `"0.25um"`. Without it, sizes are in pixels.
        min_area: A part with fewer pixels takes the class around it.
        split: Whether to separate objects that touch.

    Example:
        >>> found = measure([[0, 1, 1], [0, 0, 0], [1, 0, 0]], ["background", "cell"])
        >>> found.objects["pixels"].tolist()
        [2, 1]
    """
    names = [str(name) for name in getattr(classes, "classes", classes)]
    labels, size = _checked(labels, len(names)), PixelSize()
    size = size if pixel_size is None else parse_pixel_size(pixel_size)
    find = getattr(classes, "_finder", partial(finder_for, background_of(names), None))
    finder = find(split, min_area)
    planes, titles = [np.zeros((*labels.shape, 0))], []
    if image is not None:
        planes.append(_planes(image, labels.shape, "image"))
        titles += mean_names(planes[-1].shape[-1])
    if confidence is not None:
        planes.append(_planes(confidence, labels.shape, "confidence").max(axis=-1, keepdims=True))
        titles.append("confidence")
    found, numbers = [], np.empty(labels.shape, np.int32)
    for at in np.ndindex(labels.shape[:-2]):
        own, values = cleaned(labels[at], finder.min_area), np.dstack([one[at] for one in planes])
        objects = finder.objects(own.__getitem__, own.shape)
        numbers[at], raster = objects(), Raster(values)

        def rows(part: slice, raster: Raster = raster) -> np.ndarray:
            return intensities(raster.crop((part, slice(None))))

        found.append(tables_of(own.__getitem__, objects, names, size, rows, titles))
    by_class, by_object = (_joined(own, labels.ndim > 2) for own in zip(*found, strict=True))
    return Measurements(by_class, by_object, numbers)


def _checked(labels: Any, classes: int) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.ndim < 2 or not labels.size or labels.dtype.kind not in "biu":
        raise InputError(
            f"labels: expected whole numbers of shape (H, W); got {labels.dtype} {labels.shape}."
        )
    if labels.min() < -1 or labels.max() >= classes:
        raise InputError(
            f"labels: run from {labels.min()} to {labels.max()}, but there are {classes} classes. "
            "Give class indices, with -1 for no data."
        )
    return labels.astype(np.int32)


def _planes(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    values = np.asarray(values)
    if shape not in (values.shape, values.shape[:-1]) or values.dtype.kind not in "buif":
        raise InputError(
            f"{name}: expected numbers of the labels' shape {shape}, with any bands last; got "
            f"{values.dtype} {values.shape}."
        )
    return values.reshape(*shape, -1)


def _joined(tables: Sequence[Table], numbered: bool) -> Table:
    if numbered:
        tables = [with_column(table, "slice", index) for index, table in enumerate(tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
