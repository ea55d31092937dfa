"""The shapes in a GeoJSON file, a GeoPackage or a shapefile."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import VECTOR_TYPES, tidy
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require

_MARKS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
_CRS_NAME = re.compile(r"(?:urn:ogc:def:crs:)?(EPSG|ESRI|OGC):(?:[\d.]*:)?(\w+)", re.IGNORECASE)
QUPATH_FIELD = "classification"
_QUPATH_KEYS = {"objectType", "object_type", "isLocked", "isMissing", "color", "colorRGB"}


class Layer(NamedTuple):
    path: Path
    name: str  # for messages
    title: str  # its file's stem, or its own name where the file has several
    crs: Any  # rasterio's, or None if the shapes are in an image's pixels
    shapes: np.ndarray  # shapely's
    columns: dict[str, list[str | None]]


def is_vector(path: Path) -> bool:
    if path.suffix.lower() != ".json" or not path.is_file():
        return path.suffix.lower() in VECTOR_TYPES
    with path.open("rb") as file:
        return bool(re.search(rb'"type"\s*:\s*"Feature(?:Collection)?"', file.read(1 << 16)))


def read_layers(path: Path, encoding: str | None, in_pixels: bool = False) -> list[Layer]:
    """Without the features that have no shape.

    A GeoJSON file may be `in_pixels`. It is then so taken if it is QuPath's, or not in degrees.
    """
    require("geo", path, "rasterio", "shapely", "pyogrio")
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    if not path.is_file():
        raise InputError(f"{path}: does not exist. Check the path.")
    is_json, layers = path.suffix.lower() not in _MARKS, []
    kind = "GeoJSON" if is_json else "as a GeoPackage or a shapefile"
    with parsing(path, kind, shapely.errors.ShapelyError, DataLayerError, DataSourceError):
        stored = [*(_geojson(path, encoding, in_pixels) if is_json else _by_gdal(path, encoding))]
    for _, name, title, crs, shapes, columns in stored:
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise InputError(f"{name}: has coordinates that are no numbers. Export it again.")
        kept = np.flatnonzero(~(shapely.is_missing(shapes) | shapely.is_empty(shapes)))
        texts = {key: [_text(values[index]) for index in kept] for key, values in columns.items()}
        if len(kept):
            shapes = shapely.force_2d(shapes[kept])
            layers.append(Layer(path, name, tidy(title), crs, shapes, texts))
    if not layers:
        raise InputError(f"{path}: holds no shapes. Draw some, and save the layer.")
    return layers


def filled(layer: Layer) -> Layer:
    """With the areas that its lines enclose in their place, as a boundary may be drawn so."""
    import shapely

    is_line = shapely.get_dimensions(layer.shapes) == 1
    return layer._replace(shapes=np.where(is_line, shapely.build_area(layer.shapes), layer.shapes))


def _geojson(path: Path, encoding: str | None, in_pixels: bool) -> Iterator[Layer]:
    """Not through GDAL, which would fetch a CRS that the file links to."""
    import shapely.geometry
    from rasterio.crs import CRS

    content = read_json(path, encoding)
    content = {"type": "", "features": content} if isinstance(content, list) else content
    features = _with_children(content["features"] if content["type"] != "Feature" else [content])
    outlines = [feature["geometry"] or None for feature in features]
    shapes = np.array([outline and shapely.geometry.shape(outline) for outline in outlines], object)
    rows = [feature.get("properties") or {} for feature in features]
    keys = dict.fromkeys(key for row in rows for key in row)
    stated = content.get("crs") and str(content["crs"]["properties"].get("name"))
    named = _CRS_NAME.fullmatch(stated or "OGC:CRS84")
    is_far = not stated and (np.abs(shapely.get_coordinates(shapes)) > [360, 90]).any()
    if in_pixels and not stated and (is_far or keys.keys() & {QUPATH_FIELD, *_QUPATH_KEYS}):
        # Our own polygons have their class in both columns, of which QuPath keeps only its own.
        unused = _QUPATH_KEYS | ({"class"} if QUPATH_FIELD in keys else set())
        columns = {key: [row.get(key) for row in rows] for key in keys if key not in unused}
        yield Layer(path, str(path), path.stem, None, shapes, columns)
        return
    if not named or is_far:
        raise InputError(
            f"{path}: names no CRS that is known, and its coordinates may not be longitude and "
            "latitude. Export it again with its CRS."
        )
    crs = CRS.from_user_input(f"{named[1]}:{named[2]}".upper())
    columns = {key: [row.get(key) for row in rows] for key in keys}
    yield Layer(path, str(path), path.stem, crs, shapes, columns)


def _with_children(features: list[Any]) -> list[Any]:
    """QuPath may list the objects within an annotation among its properties."""
    every = []
    for feature in features:
        children = (feature.get("properties") or {}).pop("childObjects", [])
        every += [feature, *_with_children(children)]
    return every


def _by_gdal(path: Path, encoding: str | None) -> Iterator[Layer]:
    import pyogrio
    import shapely
    from rasterio.crs import CRS

    kind, place = path.suffix.lower(), os.path.abspath(path)
    if pyogrio.util.vsi_path(place) != place:  # It takes a `!` or a `;` for part of a URL.
        place = f"/vsisubfile/0,{place}"
    with path.open("rb") as file:
        # GDAL goes by the content, and some that it knows refer to a network.
        if file.read(len(_MARKS[kind])) != _MARKS[kind]:
            raise ValueError("it starts as neither does")
    titles = [title for title, geometry in pyogrio.list_layers(place) if geometry]
    for title in titles:
        facts, _, shapes, values = pyogrio.raw.read(
            place, layer=title, encoding=encoding if kind == ".shp" else None
        )
        name, title = (f"{path} (layer {title})", title) if titles[1:] else (str(path), path.stem)
        crs = CRS.from_user_input(facts["crs"]) if facts["crs"] else None
        if not crs or "Undefined" in crs.to_wkt()[:40]:
            advice = "Put its .prj file beside it" if kind == ".shp" else "Assign it"
            raise InputError(f"{name}: has no CRS. {advice}, or export it again.")
        columns = dict(zip(facts["fields"], map(np.ndarray.tolist, values), strict=True))
        yield Layer(path, name, title, crs, shapely.from_wkb(shapes), columns)


def _text(value: Any) -> str | None:
    """A column of whole numbers with a gap arrives as floats."""
    if isinstance(value, float) and (np.isnan(value) or value.is_integer()):
        value = None if np.isnan(value) else int(value)
    if isinstance(value, dict):  # as QuPath writes a class, or one that is derived from others
        value = ": ".join(map(str, value.get("names") or ())) or value.get("name")
    return None if value is None else tidy(str(value)) or None
