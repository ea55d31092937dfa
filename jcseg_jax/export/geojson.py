"""Labels as GeoJSON: a polygon for each connected part, along the pixels' edges."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.maps import GDAL_SETTINGS

_BATCH, _DIGITS = 4096, 9


def write_polygons(
    file: IO[bytes],
    values: np.ndarray | Path,
    classes: Sequence[str],
    kinds: np.ndarray | None = None,
) -> None:
    """From an array in pixels, or from our GeoTIFF in longitude and latitude, as GeoJSON wants.

    The values are labels, or else the numbers of objects whose classes are `kinds`.
    """
    import rasterio
    from rasterio.features import shapes

    def properties(value: int) -> dict[str, Any] | None:
        label = value if kinds is None else int(kinds[value])
        if label not in range(len(classes)) or label == background:
            return None
        return {"class": classes[label], "value": label} | (
            {} if kinds is None else {"object": value}
        )

    background = background_of(classes)
    if isinstance(values, np.ndarray):
        _write(file, shapes(values.astype(np.int32)), properties, None)
        return
    with (
        rasterio.Env(**GDAL_SETTINGS),
        rasterio.open(os.path.abspath(values), driver="GTiff") as own,
    ):
        _write(file, shapes(rasterio.band(own, 1)), properties, own.crs or None)


def _write(file: IO[bytes], found: Iterable[Any], describe: Callable[[int], Any], crs: Any) -> None:
    parts, gap = ((shape, own) for shape, value in found if (own := describe(int(value)))), "\n"
    file.write(b'{"type": "FeatureCollection", "features": [')
    while batch := list(islice(parts, _BATCH)):
        for feature in _features(batch, crs):
            file.write((gap + json.dumps(feature)).encode())
            gap = ",\n"
    file.write(b"\n]}\n")


def _features(batch: list[Any], crs: Any) -> Iterator[dict[str, Any]]:
    import shapely
    from rasterio.warp import transform
    from shapely.geometry import mapping, polygon, shape

    def in_degrees(points: np.ndarray) -> np.ndarray:
        return np.transpose(transform(crs, "EPSG:4326", *points.T)).round(_DIGITS)

    outlines = np.array([shape(own) for own, _ in batch])
    areas = [None] * len(batch)
    if crs and crs.is_projected:
        areas = (shapely.area(outlines) * crs.linear_units_factor[1] ** 2).round(4).tolist()
    if crs and (crs.is_projected or crs.is_geographic):
        outlines = shapely.transform(outlines, in_degrees)
    for outline, (_, own), area in zip(outlines, batch, areas, strict=True):
        properties = own | ({"area_m2": area} if area else {})
        geometry = mapping(polygon.orient(outline))
        yield {"type": "Feature", "properties": properties, "geometry": geometry}
