"""The two tables of measurements: a row for each class of an image, and one for each object."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jcseg_jax.data.rasters.intensity import has_data
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.objects.measuring import Values, measure_objects
from jcseg_jax.objects.numbering import Numbering, Rows

Table = dict[str, np.ndarray]  # by columns
FILE_NAMES = ("images.csv", "objects.csv")
_FORMULA_STARTS = tuple("=+-@\t\r\n")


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
) -> Tables:
    """`names` are those of the channels of `values`, whose means become columns."""
    count, titles, area = len(classes), np.array(classes, object), size.height * size.width
    bands = (np.bincount(labels(own).ravel() + 1, minlength=count + 1)[1:] for own in objects.bands)
    pixels, kinds = sum(bands, np.zeros(count, np.int64)), objects.classes[1:]
    found = measure_objects(objects, values, len(names))
    means, places = found.pop("means"), {}
    if size.transform:
        centres = size.transform @ (found["centre_x"] + 0.5, found["centre_y"] + 0.5)
        places = dict(zip(("map_x", "map_y"), centres, strict=True))
    return Tables(
        {
            "class": titles,
            "pixels": pixels,
            "share": pixels / max(pixels.sum(), 1),
            "area": pixels * area,
            "objects": np.bincount(kinds, minlength=count),
            "unit": np.full(count, size.unit, object),
        },
        {
            "object": np.arange(1, len(kinds) + 1),
            "class": titles[kinds],
            "pixels": found["pixels"],
            "area": found.pop("pixels") * area,
            "perimeter": found.pop("perimeter") * math.sqrt(area),
            "unit": np.full(len(kinds), size.unit, object),
            **found,
            **places,
            **dict(zip(names, means.T, strict=True)),
        },
    )


def intensities(raster: Raster) -> np.ndarray:
    """The stored values, or a palette's colours, with NaN for no data."""
    values = raster.values[..., : raster.bands]
    if raster.palette is not None:
        return raster.palette.take(values[..., 0], axis=0, mode="clip").astype(float)
    is_known = has_data(values, None if values.dtype == np.uint8 else raster.no_data or None)
    return np.where(is_known, values.astype(float), np.nan)


def mean_names(bands: int) -> list[str]:
    return [f"mean_{band + 1}" for band in range(bands)]


def with_column(table: Table, name: str, value: object) -> Table:
    return {name: np.full(len(table["class"]), value, object)} | table


def write_csv(file: IO[bytes], tables: Sequence[Table]) -> None:
    """With the mark by which Excel knows UTF-8. `unit` is left out where all are pixels."""
    header = [*dict.fromkeys(name for table in tables for name in table)]
    if all((table["unit"] == PixelSize().unit).all() for table in tables):
        header.remove("unit")
    text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace", newline="")  # type: ignore[type-var]
    writer = csv.writer(text)
    writer.writerow(header)
    for table in tables:
        blank = np.full(len(table["class"]), np.nan)
        writer.writerows(zip(*(_cells(table.get(name, blank)) for name in header), strict=True))
    text.detach()


def _cells(column: np.ndarray) -> Iterator[Any]:
    for value in column.tolist():
        if isinstance(value, str):
            # A spreadsheet would run such a name.
            yield f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
        elif isinstance(value, float):
            digits = 7 if abs(value) < 1e4 else 12
            yield f"{value:.{digits}g}" if math.isfinite(value) else ""
        else:
            yield value
