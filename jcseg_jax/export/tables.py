"""The two tables of measurements: a row for each class of an image or volume, and each object."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.rasters.ground import pixel_sizes
from jcseg_jax.data.rasters.intensity import has_data
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.tables import guarded
from jcseg_jax.objects.blocks import Rows
from jcseg_jax.objects.measuring import Values, areas_by, measure_objects
from jcseg_jax.objects.numbering import Numbering

Table = dict[str, np.ndarray]  # by columns
UNLIKE = "unlike_training"
_PLACES = ("map_x", "map_y")


class Tables(NamedTuple):
    classes: Table
    objects: Table


def tables_of(
    labels: Rows,
    objects: Numbering,
    classes: Sequence[str],
    size: PixelSize,
    values: Values,
    names: Sequence[str],
    unlike: str = "",
) -> Tables:
    """`names` are those of the channels of `values`, whose means become columns.

    `unlike` says how the image differs from the training images, if it does.
    """
    count, titles, ground = len(classes), np.array(classes, object), size.ground
    voxel = np.multiply(size.voxel, math.sqrt(size.height * size.width))
    is_volume = len(objects.shape) == 3
    extent, border = ("volume", "surface") if is_volume else ("area", "perimeter")

    def sizes(rows: slice) -> np.ndarray:
        if is_volume:
            return np.append(voxel.prod(), voxel)[:, None, None, None]
        if not (ground and ground.sides == size[:2]):  # The user's size wins over the map's.
            across, down = np.array([size.width, 0, 0]), np.array([0, size.height, 0])
            return pixel_sizes(across, down)[:, None, None]
        return ground.sizes(rows, slice(0, objects.shape[1]))

    pixels, areas, kinds = np.zeros(count, np.int64), np.zeros(count), objects.classes[1:]
    for rows in objects.bands:
        shifted = labels(rows) + np.int32(1)
        pixels += np.bincount(shifted.ravel(), minlength=count + 1)[1:]
        areas += areas_by(shifted, sizes(rows)[0], count + 1)[1:]
    columns = measure_objects(objects, labels, sizes, values, len(names))
    means, places, shares = columns.pop("means"), {}, areas / (areas.sum() or 1)
    if is_volume and not size.is_unknown:
        sides = {"x": size.width, "y": size.height, "z": size.depth or math.nan}
        places = {f"position_{axis}": columns[f"centre_{axis}"] * sides[axis] for axis in sides}
        for axis, name in zip(sides, ("width", "height", "depth"), strict=True):
            places[f"extent_{axis}"] = columns[name] * sides[axis]
        if not size.depth:
            areas[:] = columns[extent][:] = columns[border][:] = math.nan
    elif ground and not is_volume:
        centres = ground.coordinates(columns["centre_x"] + 0.5, columns["centre_y"] + 0.5)
        places = dict(zip(_PLACES, centres, strict=True))
    return Tables(
        {
            "class": titles,
            "pixels": pixels,
            "share": shares,
            extent: areas,
            "objects": np.bincount(kinds, minlength=count),
            "unit": np.full(count, size.unit, object),
            UNLIKE: np.full(count, unlike, object),
        },
        {
            "object": np.arange(1, len(kinds) + 1),
            "class": titles[kinds],
            **{name: columns.pop(name) for name in ("pixels", extent, border)},
            "unit": np.full(len(kinds), size.unit, object),
            **columns,
            **places,
            **dict(zip(names, means.T, strict=True)),
            UNLIKE: np.full(len(kinds), unlike, object),
        },
    )


def intensities(raster: Raster) -> np.ndarray:
    """The stored values, or a palette's colours, with NaN for no data."""
    raster = raster.as_stored()
    values = raster.values[..., : raster.bands]
    if raster.palette is not None:
        return raster.palette.take(values[..., 0], axis=0, mode="clip").astype(float)
    is_known = has_data(values, None if values.dtype == np.uint8 else raster.no_data or None)
    return np.where(is_known, values.astype(float), np.nan)


def mean_names(bands: int) -> list[str]:
    return [f"mean_{band + 1}" for band in range(bands)]


def with_column(table: Table, name: str, value: object) -> Table:
    return {name: np.full(len(table["class"]), value, object)} | table


def as_csv(tables: Sequence[Table]) -> bytes:
    """With the mark by which Excel knows UTF-8. A cell that its table lacks is empty."""
    header = dict.fromkeys(name for table in tables for name in table)
    for name, usual in {"unit": PixelSize().unit, UNLIKE: ""}.items():
        if all(cell == usual for table in tables for cell in table.get(name, ())):
            header.pop(name, None)
    # That remark also follows the bands that only a later image has.
    names, text = sorted(header, key=UNLIKE.__eq__), io.StringIO()
    writer = csv.DictWriter(text, names, extrasaction="ignore")
    writer.writeheader()
    for table in tables:
        for row in zip(*table.values(), strict=True):
            writer.writerow(dict(zip(table, map(_cell, table, row), strict=True)))
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, str):
        return guarded(value)
    if isinstance(value, float):
        digits = 7 if abs(value) < 1e4 and column not in _PLACES else 12
        return f"{value:.{digits}g}" if math.isfinite(value) else ""
    return value
