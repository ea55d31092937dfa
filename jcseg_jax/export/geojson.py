"""Labels as GeoJSON: polygons along the pixels' edges.

A map's polygons are in longitude and latitude, and cut at the date line, as RFC 7946 asks.
Others are in pixels, which for a slide are those of its full resolution, as QuPath reads them.
QuPath counts features, so there each object is one.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import rasterio.features
import shapely
from pyproj import Geod

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.colours import palette
from jcseg_jax.data.geo.vectors import QUPATH_FIELD
from jcseg_jax.data.graphs import components
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.rasters.ground import Ground
from jcseg_jax.data.rasters.local import opened
from jcseg_jax.errors import InputError

Rings = list[np.ndarray]  # a polygon's shell and then its holes, each (N, 2) and closed
# A straight edge on the map is a curve in degrees, so none may be longer than any of these.
_MOST_PIXELS, _MOST_METRES, _MOST_DEGREES = 64, 50_000, 0.25
_DIGITS = 9
_WGS84 = Geod(ellps="WGS84")


class _Outline(NamedTuple):
    """Of pixels with one value that share sides. A polygon is not valid across a corner."""

    value: int
    rings: Rings  # in pixels
    ground: Ground | None  # that those lie on


def write_polygons(
    file: IO[bytes],
    values: np.ndarray | Path,
    classes: Sequence[str],
    kinds: np.ndarray | None = None,
    colours: np.ndarray | None = None,
    are_split: bool = False,
) -> None:
    """From an array or from our GeoTIFF: labels, or the numbers of objects of those `kinds`.

    Objects that `are_split` may be very many, which QuPath bears only as detections.
    """
    colours = palette(len(classes)) if colours is None else colours
    background, gap = background_of(classes), "\n"
    labels = range(len(classes)) if kinds is None else kinds.tolist()
    shown = {
        at for at, label in enumerate(labels) if 0 <= label < len(classes) and label != background
    }
    outlines = [outline for outline in _outlines(values) if outline.value in shown]
    numbers: Sequence[int]
    if any(outline.ground and outline.ground.crs for outline in outlines[:1]):
        numbers = range(len(outlines))  # A GIS wants one type of geometry for a whole layer.
    else:
        numbers = _touching(outlines) if kinds is None else [outline.value for outline in outlines]
    file.write(b'{"type": "FeatureCollection", "features": [')
    for places in grouped(range(len(outlines)), numbers.__getitem__).values():
        value, _, ground = outlines[places[0]]
        label, placed = labels[value], [_placed(ground, outlines[at].rings) for at in places]
        parts, area = [part for parts, _ in placed for part in parts], sum(a for _, a in placed)
        properties = {"class": classes[label], "value": label}
        properties |= {} if kinds is None else {"object": value}
        if ground and ground.crs:
            properties["area_m2"] = float(f"{area:.12g}")
        else:
            properties["objectType"] = "detection" if are_split else "annotation"
            properties[QUPATH_FIELD] = {"name": classes[label], "color": colours[label].tolist()}
        feature = {"type": "Feature", "properties": properties, "geometry": _geometry(parts)}
        file.write((gap + json.dumps(feature)).encode())
        gap = ",\n"
    file.write(b"\n]}\n")


def _touching(outlines: list[_Outline]) -> list[int]:
    """A number for each, which it shares with those of its value that it meets at a corner."""
    rings = [(at, ring) for at, outline in enumerate(outlines) for ring in outline.rings]
    if not rings:
        return []
    owners = np.repeat([at for at, _ in rings], [len(ring) for _, ring in rings])
    values = np.array([outline.value for outline in outlines])[owners]
    corners = np.column_stack([np.vstack([ring for _, ring in rings]), values])
    order = np.lexsort(corners.T)
    is_shared = ~np.diff(corners[order], axis=0).any(axis=1)
    links = owners[np.array([order[:-1][is_shared], order[1:][is_shared]])]
    return [*components(links, len(outlines))]


def _outlines(values: np.ndarray | Path) -> Iterator[_Outline]:
    if isinstance(values, np.ndarray):
        for outline, value in rasterio.features.shapes(values.astype(np.int32)):
            yield _Outline(int(value), [*map(np.array, outline["coordinates"])], None)
        return
    with opened({values: "GTiff"}) as (raster,):
        ground = Ground(raster.shape, raster.crs, raster.transform, raster.gcps, raster.rpcs)
        if ground.crs and not ground.sides:
            raise InputError(
                f"Its coordinates lie nowhere in its CRS '{ground.crs.name}', so its polygons "
                "would have no place. Georeference it again."
            )
        to_pixels = ~raster.transform
        for outline, value in rasterio.features.shapes(rasterio.band(raster, 1)):
            rings = (to_pixels @ tuple(np.transpose(ring)) for ring in outline["coordinates"])
            yield _Outline(int(value), [np.rint(ring).T for ring in rings], ground)


def _placed(ground: Ground | None, rings: Rings) -> tuple[list[Rings], float]:
    """A polygon's parts, and its square metres. Without a CRS, those are not in degrees, and 0."""
    if not (ground and ground.crs):
        return [[ground.coordinates(*ring.T).T for ring in rings] if ground else rings], 0
    parts = thirds = [degrees := [_ring(ground, ring) for ring in rings]]
    if not all(map(_is_plain, degrees)):
        shell, *holes = map(_enclosed, degrees)
        whole = _polygons(shell.difference(shapely.union_all(holes)))
        parts = _parts(whole)
        # An outline cannot tell which half of the globe is meant, but that of a third can.
        thirds = [part for at in (-180, -60, 60) for part in _parts(_between(whole, at, at + 120))]
    if ground.nominal is not None:
        area = _without_holes(map(_plane_area, rings)) * ground.nominal[0]
    else:
        area = sum(_without_holes(map(_globe_area, part)) for part in thirds)
    return [[ring.round(_DIGITS) for ring in part] for part in parts], area


def _geometry(parts: list[Rings]) -> dict[str, Any] | None:
    """As GeoJSON has it: shells run against the clock, and holes with it."""
    polygons = [
        [ring[:: 1 if (_plane_area(ring) > 0) == (at == 0) else -1].tolist() for at, ring in rings]
        for rings in map(enumerate, parts)
    ]
    if len(polygons) > 1:
        return {"type": "MultiPolygon", "coordinates": polygons}
    return {"type": "Polygon", "coordinates": polygons[0]} if polygons else None


def _ring(ground: Ground, corners: np.ndarray) -> np.ndarray:
    """Its longitudes go on beyond 180 degrees. Points that are not on the globe are left out."""
    assert ground.sides
    degrees = ground.degrees(corners)
    turns = np.abs((np.diff(degrees[:, 0]) + 180) % 360 - 180)
    longest = min(_MOST_PIXELS, _MOST_METRES / max(ground.sides))
    lengths = np.abs(np.diff(corners, axis=0)).sum(axis=1)
    steps = np.ceil(np.fmax(lengths / longest, turns / _MOST_DEGREES))
    if steps.max() > 1:
        at = np.append(0, steps.cumsum())
        dense = [np.interp(np.arange(at[-1] + 1), at, side) for side in corners.T]
        degrees = ground.degrees(np.transpose(dense))
    degrees = degrees[:-1][np.isfinite(degrees[:-1]).all(axis=1)]
    degrees = np.vstack([degrees, degrees[:1]])
    degrees[1:, 0] -= 360 * np.rint(np.diff(degrees[:, 0]) / 360).cumsum()
    return degrees


def _is_plain(ring: np.ndarray) -> bool:
    return len(ring) > 3 and np.abs(ring[:, 0]).max() < 180 and np.ptp(ring[:, 0]) < 120


def _enclosed(ring: np.ndarray) -> Any:
    """What lies within a ring, between -180 and 180 degrees."""
    if len(ring) < 4:
        return shapely.Polygon()
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        # It circles a pole. The way there starts at its nearest point, to cross none of it.
        pole = np.copysign(90, ring[:, 1].mean())
        start, turn = np.argmax(pole * ring[:-1, 1]), ring[-1] - ring[0]
        ring = np.vstack([ring[start:-1], ring[: start + 1] + turn])
        ring = np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole)])
    whole = _polygons(shapely.make_valid(shapely.Polygon(ring)))
    turns = range(round(ring[:, 0].min() / 360), round(ring[:, 0].max() / 360) + 1)
    return shapely.union_all(
        [
            _between(shapely.transform(whole, lambda xy, n=n: xy - (360 * n, 0)), -180, 180)
            for n in turns
        ]
    )


def _between(polygon: Any, west: float, east: float) -> Any:
    return _polygons(shapely.make_valid(polygon).intersection(shapely.box(west, -90, east, 90)))


def _polygons(geometry: Any) -> Any:
    """Without the lines and points that a cut may leave."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.area])


def _parts(polygons: Any) -> list[Rings]:
    return [[*map(shapely.get_coordinates, shapely.get_rings(part))] for part in polygons.geoms]


def _plane_area(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _globe_area(ring: np.ndarray) -> float:
    return _WGS84.polygon_area_perimeter(*ring.T)[0]


def _without_holes(areas: Iterable[float]) -> float:
    shell, *holes = map(abs, areas)
    return shell - sum(holes)
