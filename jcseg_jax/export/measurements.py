"""`jcseg predict --measure`, as a function on arrays."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError, counted
from jcseg_jax.export.tables import Table, intensities, mean_names, tables_of, with_column
from jcseg_jax.objects.cleaning import cleaned
from jcseg_jax.objects.finding import finder_for
from jcseg_jax.objects.numbering import Numbering, connected_parts

_NUMBERED = ["background", "object"]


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
    classes: Any = None,
    image: Any = None,
    *,
    confidence: Any = None,
    pixel_size: str | float | None = None,
    min_area: int | None = None,
    split: bool | None = None,
    instances: bool | None = None,
) -> Measurements:
    """Counts and measures the objects of every class but the one named `background`.

    Args:
        labels: (H, W) class indices with -1 for no data, as `predict` gives them, or numbered
            objects with 0 between them. With further axes in front, each slice is measured by
            itself, and the tables gain `slice`.
        classes: Their names. Or the model, whose learned way of splitting then applies.
        image: For the mean intensities. It has the labels' shape, and may have bands last.
        confidence: For each pixel, such as `model.predict_proba(image).max(axis=-1)`.
        pixel_size: A pixel's side, such as `"0.25um"`. Without it, sizes are in pixels.
        min_area: A part with fewer pixels takes the class around it.
        split: Whether to separate objects that touch. A model that learned from numbered
            objects does so by default.
        instances: Whether the labels number their objects, which then keep their numbers and
            their pixels. By default they do without `classes`, or with two and values above 1.

    Example:
        >>> found = measure([[0, 1, 1], [0, 0, 0], [1, 0, 0]], ["background", "cell"])
        >>> found.objects["pixels"].tolist()
        [2, 1]
        >>> measure([[7, 7, 3], [0, 0, 3]]).objects["object"].tolist()
        [3, 7]
    """
    names = _NUMBERED if classes is None else [*map(str, getattr(classes, "classes", classes))]
    labels = _checked(labels)
    if classes is not None and len(names) == 2 and not instances and _is_binary(labels):
        labels = np.minimum(labels, 1)
    size = PixelSize() if pixel_size is None else parse_pixel_size(pixel_size)
    plain = partial(finder_for, background_of(names), None)
    finder = getattr(classes, "finder", plain)(split, min_area)
    if instances is None and (classes is None or (len(names) == 2 and labels.max() > 1)):
        _refuse_classes(labels)
        instances = True
    _check_meaning(labels, len(names), bool(instances), bool(split))
    planes, titles = [np.zeros((*labels.shape, 0))], []
    if image is not None:
        planes.append(_planes(image, labels.shape, "image"))
        titles += mean_names(planes[-1].shape[-1])
    if confidence is not None:
        planes.append(_planes(confidence, labels.shape, "confidence").max(axis=-1, keepdims=True))
        titles.append("confidence")
    slices = []
    numbers = np.empty(labels.shape, np.int32 if labels.max() < 2**31 else labels.dtype)
    for at in np.ndindex(labels.shape[:-2]):
        raster = Raster(np.dstack([plane[at] for plane in planes]))

        def rows(part: slice, raster: Raster = raster) -> np.ndarray:
            return intensities(raster.crop((part, slice(None))))

        if instances:
            kinds, objects, given = _as_numbered(labels[at], min_area or 0)
        else:
            kinds = cleaned(labels[at].astype(np.int32), finder.min_area)
            objects = finder.objects(kinds.__getitem__, kinds.shape)
            given = np.arange(objects.count + 1)
        numbers[at], order = given[objects()], np.argsort(given[1:])
        by_class, by_object = tables_of(kinds.__getitem__, objects, names, size, rows, titles)
        by_object["object"] = given[1:]
        slices.append((by_class, {name: column[order] for name, column in by_object.items()}))
    by_class, by_object = (_joined(tables, labels.ndim > 2) for tables in zip(*slices, strict=True))
    return Measurements(by_class, by_object, numbers)


def _as_numbered(labels: np.ndarray, min_area: int) -> tuple[np.ndarray, Numbering, np.ndarray]:
    """The pixels' classes, the objects, and the number that each of those has in `labels`."""
    given, ranks = np.unique(labels, return_inverse=True)
    ranks = np.where(labels > 0, ranks + 1, 0)
    objects = Numbering(ranks.__getitem__, ranks.shape, np.asarray, pixels=ranks.size)
    objects.drop(objects.areas[1:] < min_area)
    given = np.insert(given[objects.classes[1:] - 1], 0, 0)
    objects.classes[1:] = 1
    return np.where(labels < 0, -1, objects() > 0), objects, given


def _refuse_classes(labels: np.ndarray) -> None:
    slices = labels.reshape(-1, *labels.shape[-2:])
    numbers = sum(len(np.unique(plane[plane > 0])) for plane in slices)
    pieces = sum(connected_parts(plane, 0).max() for plane in slices)
    if pieces >= 2 * numbers > 0:
        raise InputError(
            f"labels: have {counted(numbers, 'value')} above 0 in {pieces} pieces, as classes "
            "would. Give the names of all classes, or instances=True if the values number objects."
        )


def _is_binary(labels: np.ndarray) -> bool:
    return bool(((labels <= 0) | (labels == 255)).all())


def _array(values: Any, name: str) -> np.ndarray:
    if isinstance(values, str | os.PathLike):
        raise InputError(f"{name}: expected an array. Read the file, as with tifffile.imread.")
    return np.asarray(values)


def _checked(labels: Any) -> np.ndarray:
    labels = _array(labels, "labels")
    if labels.dtype.kind == "f" and (abs(labels) < 2**53).all() and not (labels % 1).any():
        labels = labels.astype(np.int64)
    if labels.ndim < 2 or not labels.size or labels.dtype.kind not in "biu":
        raise InputError(
            f"labels: expected whole numbers of shape (H, W); got {labels.dtype} {labels.shape}."
        )
    return labels.astype(np.uint8) if labels.dtype == bool else labels


def _check_meaning(labels: np.ndarray, classes: int, instances: bool, split: bool) -> None:
    if instances and classes != 2:
        raise InputError("classes: numbered objects have two, the background and then their own.")
    if instances and split:
        raise InputError("split: the labels number their objects already. Leave it out.")
    if labels.min() < -1 or (labels.max() >= classes and not instances):
        raise InputError(
            f"labels: run from {labels.min()} to {labels.max()}, but there are {classes} classes. "
            "Give class indices, with -1 for no data, or numbered objects without classes."
        )


def _planes(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    values = _array(values, name)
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
