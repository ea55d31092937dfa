"""`jcseg predict --measure`, as a function on arrays."""

import math
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.axes import ArrayStack
from jcseg_jax.data.rasters.depth import announce_voxel
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError, counted
from jcseg_jax.export.tables import Table, intensities, mean_names, tables_of, with_column
from jcseg_jax.objects.finding import finder_for
from jcseg_jax.objects.numbering import Numbering, connected_parts
from jcseg_jax.runtime.progress import log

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
    axes: str | None = None,
    confidence: Any = None,
    pixel_size: str | float | None = None,
    min_area: int | None = None,
    split: bool | None = None,
    instances: bool | None = None,
) -> Measurements:
    """Counts and measures the objects of every class but the one named `background`.

    Args:
        labels: (H, W) class indices with -1 for no data, as `predict` gives them, or numbered
            objects with 0 between them. A stack has further axes.
        classes: Their names. Or the model, whose learned way of splitting then applies.
        image: For the mean intensities. It has the labels' shape, and may have bands last.
        axes: The letters of a stack's axes, such as `"ZYX"` or `"TZYX"`, and C where only the
            image has one. With Z, objects are in 3D, and over time the tables gain `frame`.
            Otherwise each slice is measured by itself, and they gain `slice`.
        confidence: For each pixel, such as `model.predict_proba(image).max(axis=-1)`.
        pixel_size: A pixel's side, such as `"0.25um"`, or a voxel's width, height and depth, such
            as `"0.25x0.25x2um"`. Without it, sizes are in pixels.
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
        >>> found = measure(np.ones((2, 3, 4)), axes="ZYX", pixel_size="1x1x5um")
        >>> found.objects["volume"].tolist()
        [120.0]
    """
    names = _NUMBERED if classes is None else [*map(str, getattr(classes, "classes", classes))]
    labels = _checked(labels)
    if classes is not None and len(names) == 2 and not instances and _is_binary(labels):
        labels = np.minimum(labels, 1)
    size = PixelSize() if pixel_size is None else parse_pixel_size(pixel_size)
    order, sides = _layout(labels, axes, size)
    plain = partial(finder_for, background_of(names), None)
    finder = getattr(classes, "finder", plain)(split, min_area)
    if instances is None and (classes is None or (len(names) == 2 and labels.max() > 1)):
        _refuse_classes(labels.transpose(order), sides)
        instances = True
    _check_meaning(labels, len(names), bool(instances), bool(split))
    planes, titles = [np.zeros((*labels.shape, 0))], []
    if image is not None:
        if "C" in (axes := (axes or "").upper()) and np.ndim(image) == len(axes):
            image = np.moveaxis(image, axes.index("C"), -1)
        planes.append(_planes(image, labels.shape, "image"))
        titles += mean_names(planes[-1].shape[-1])
    if confidence is not None:
        planes.append(_planes(confidence, labels.shape, "confidence").max(axis=-1, keepdims=True))
        titles.append("confidence")
    if sides == 3:
        finder = finder.in_volume(size.voxel)
        announce_voxel("labels", size, None)
    numbers = np.empty(labels.shape, np.int32 if labels.max() < 2**31 else labels.dtype)
    labels, planes = labels.transpose(order), [plane.transpose(*order, -1) for plane in planes]
    frames = []
    for at in np.ndindex(labels.shape[:-sides]):

        def rows(part: slice, at: tuple[int, ...] = at) -> np.ndarray:
            values = np.concatenate([plane[at][part] for plane in planes], axis=-1)
            lines = values.reshape(math.prod(values.shape[:-2]), *values.shape[-2:])
            return intensities(Raster(lines)).reshape(values.shape)

        if instances:
            whole, objects, given = _as_numbered(labels[at], min_area or 0)
            kinds = whole.__getitem__
        else:
            kinds = finder.cleaned(labels[at].astype(np.int32).__getitem__, labels[at].shape)
            objects = finder.objects(kinds, labels[at].shape)
            given = np.arange(objects.count + 1)
        numbers.transpose(order)[at], ranks = given[objects()], np.argsort(given[1:])
        by_class, by_object = tables_of(kinds, objects, names, size, rows, titles)
        by_object["object"] = given[1:]
        frames.append((by_class, {name: column[ranks] for name, column in by_object.items()}))
    counter = "" if labels.ndim == sides else "frame" if sides == 3 else "slice"
    by_class, by_object = (_joined(tables, counter) for tables in zip(*frames, strict=True))
    return Measurements(by_class, by_object, numbers)


def _layout(labels: np.ndarray, axes: str | None, size: PixelSize) -> tuple[list[int], int]:
    """The order of the axes that ends with those of an object, and the number of those."""
    if axes is not None:
        ArrayStack(labels, letters := str(axes).upper().replace("C", ""), "labels")  # Checks them.
        return [letters.index(axis) for axis in "TZYX" if axis in letters], 2 + ("Z" in letters)
    if labels.ndim > 2 and not size.depth:
        log.warning(
            "labels: are measured slice by slice. Give axes='ZYX' for objects in 3D, or 'TYX' for "
            "frames over time."
        )
    return [*range(labels.ndim)], 3 if labels.ndim > 2 and size.depth else 2


def _as_numbered(labels: np.ndarray, min_area: int) -> tuple[np.ndarray, Numbering, np.ndarray]:
    """The pixels' classes, the objects, and the number that each of those has in `labels`."""
    given, ranks = np.unique(labels, return_inverse=True)
    ranks = np.where(labels > 0, ranks + 1, 0)
    objects = Numbering(ranks.__getitem__, ranks.shape, np.asarray, pixels=ranks.size)
    objects.drop(objects.areas[1:] < min_area)
    given = np.insert(given[objects.classes[1:] - 1], 0, 0)
    objects.classes[1:] = 1
    return np.where(labels < 0, -1, objects() > 0), objects, given


def _refuse_classes(labels: np.ndarray, sides: int) -> None:
    slices = labels.reshape(-1, *labels.shape[-sides:])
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


def _joined(tables: Sequence[Table], counter: str) -> Table:
    if counter:
        tables = [with_column(table, counter, index) for index, table in enumerate(tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
