"""Labels as GeoJSON: a polygon for each connected part, along the pixels' edges."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.maps import GDAL_SETTINGS

_BATCH, _DIGITS = 4096, 9


def write_polygons(file: IO[bytes], labels: np.ndarray | Path, classes: Sequence[str]) -> None:
    """From an array in pixels, or from our GeoTIFF in longitude and latitude, as GeoJSON wants."""
    import rasterio
    from rasterio.features import shapes

    if isinstance(labels, np.ndarray):
        _write(file, shapes(labels.astype(np.int16)), classes, None)
        return
    with (
        rasterio.Env(**GDAL_SETTINGS),
        rasterio.open(os.path.abspath(labels), driver="GTiff") as own,
    ):
        _write(file, shapes(rasterio.band(own, 1)), classes, own.crs or None)


def _write(file: IO[bytes], found: Iterable[Any], classes: Sequence[str], crs: Any) -> None:
    wanted = set(range(len(classes))) - {background_of(classes)}
    parts, gap = ((shape, int(value)) for shape, value in found if value in wanted), "\n"
    file.write(b'{"type": "FeatureCollection", "features": [')
    while batch := list(islice(parts, _BATCH)):
        for feature in _features(batch, classes, crs):
            file.write((gap + json.dumps(feature)).encode())
            gap = ",\n"
    file.write(b"\n]}\n")


def _features(batch: list[Any], classes: Sequence[str], crs: Any) -> Iterator[dict[str, Any]]:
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
    for outline, (_, value), area in zip(outlines, batch, areas, strict=True):
        properties = {"class": classes[value], "value": value} | ({"area_m2": area} if area else {})
        geometry = mapping(polygon.orient(outline))
        yield {"type": "Feature", "properties": properties, "geometry": geometry}
