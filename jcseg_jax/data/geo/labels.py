"""Shapes and label rasters, behind one interface."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.geo.vectors import Layer
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import StoredMask, as_codes, stored_of
from jcseg_jax.data.rasters.maps import Grid, Scene
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.store.checksums import digest

# A long edge is bent by a change of CRS, so it is cut into this many pieces to a scene.
_EDGE_PIECES = 64


class MapLabels:
    path: Path
    name: str
    crs: Any
    bounds: tuple[float, ...]

    def reaches(self, grid: Grid) -> bool:
        west, south, east, north = bounds_in(self.crs, grid)
        left, bottom, right, top = self.bounds
        # Across the date line, the west is east of the east.
        across = west > east or (left <= east and west <= right)
        return bool(across and bottom <= north and south <= top)


class Shapes(MapLabels):
    def __init__(self, layer: Layer, labels: np.ndarray) -> None:
        import shapely

        self.path, self.name, self.crs = layer.path, layer.name, layer.crs
        self.shapes, self.labels = layer.shapes, labels
        self.bounds = tuple(shapely.total_bounds([*self.shapes, None]))  # NaN without any
        self.used = np.zeros(len(labels), bool)  # whether each has had a pixel so far
        self._tree = shapely.STRtree(self.shapes)
        self.piece = lru_cache(None)(lambda index: f"shape {digest(self.shapes[index].wkb)[:16]}")

    def parts_near(self, grid: Grid) -> list[tuple[Any, int]]:
        """The polygons, lines and points in the grid's CRS, each with its shape's index."""
        import shapely

        west, south, east, north = bounds_in(self.crs, grid)
        box = shapely.box(*(self.bounds if west > east else (west, south, east, north)))
        near = np.sort(self._tree.query(box))
        parts, owners = shapely.get_parts(self.shapes[near], return_index=True)
        if self.crs != grid.crs and len(parts):
            parts = reprojected(parts, self.crs, grid.crs, shapely.length(box) / _EDGE_PIECES)
        return list(zip(parts, near[owners].tolist(), strict=True))


def draw(sources: Sequence[Shapes], grid: Grid) -> tuple[np.ndarray, list[tuple[Shapes, int]]]:
    """Each pixel's place in a list of shapes, or -1.

    A polygon has the pixels whose centres it holds. A line or a point has all it touches. A small
    polygon lies on a large one, as a pond in a forest, whichever shape or layer it is part of.
    """
    import shapely
    from rasterio.features import rasterize

    near = [(part, (source, at)) for source in sources for part, at in source.parts_near(grid)]
    owners = np.full(grid.shape, -1, np.int32)
    if not near:
        return owners, []
    parts = np.array([part for part, _ in near], object)
    order = np.argsort(-shapely.area(parts), kind="stable")
    is_area = shapely.get_dimensions(parts[order]) == 2
    for chosen, touched in ((order[is_area], False), (order[~is_area], True)):
        if pairs := list(zip(parts[chosen], chosen.tolist(), strict=True)):
            rasterize(pairs, out=owners, transform=grid.transform, all_touched=touched)
    shown = np.flatnonzero(np.bincount(owners.ravel() + 1)[1:])
    places = {shape: at for at, shape in enumerate(dict.fromkeys(near[at][1] for at in shown))}
    for source, index in places:
        source.used[index] = True
    return np.array([*(places.get(shape, -1) for _, shape in near), -1])[owners], list(places)


class LabelRaster(MapLabels):
    def __init__(self, path: Path) -> None:
        self._scene, self.path, self.name = Scene(path), path, str(path)
        self.crs, self.bounds = crs_of(self._scene), self._scene.grid.bounds()
        self.no_data = self._scene.no_data
        self.legend = Legend([], {}, [])  # until the values have been seen
        if self._scene.bands not in (1, 2, 3, 4):
            raise InputError(f"{path}: has {self._scene.bands} bands. Labels have one, or colours.")

    def stored(self, grid: Grid) -> StoredMask | None:
        if not self.reaches(grid):
            return None
        # A class that has the no-data value wins, as in other masks.
        is_class = self.legend.meanings.get(self.no_data, VOID) != VOID
        raster = self._scene.aligned(grid, None if is_class else self.no_data)
        return None if np.all(raster.missing) else stored_of(raster, self.name)

    def on(self, grid: Grid) -> np.ndarray | None:
        """int16 classes with VOID, or None if none of its labels can lie there."""
        if not (mask := self.stored(grid)):
            return None
        codes = codes_of(mask, self.legend.by_colour)
        meanings = self.legend.lookup(codes)
        if unknown := [code for code, of in zip(codes, meanings, strict=True) if of is None]:
            raise InputError(
                f"{self.name}: has values that belong to no class: {abridged(unknown, 8)}. Give "
                "the classes' values, as in data.classes: {forest: 1}, or add these to data.void."
            )
        return mask.labels(np.array(meanings, np.int16))


def codes_of(mask: StoredMask, by_colour: bool = False) -> list[Code]:
    if by_colour and mask.palette is not None:
        return as_codes(mask.palette[mask.pixels[:, 0]])
    return as_codes(mask.pixels[:, : 3 if mask.pixels.shape[1] > 2 else 1])


def crs_of(scene: Scene) -> Any:
    if not scene.grid.crs and (scene.gcps[0] or scene.rpcs):
        raise InputError(
            f"{scene.path}: is placed by control points or RPCs, so nothing can be aligned with "
            "it. Put it on a grid first, as with `gdalwarp`."
        )
    if not scene.grid.crs:
        raise InputError(
            f"{scene.path}: has no CRS, so nothing can be aligned with it. Assign one, as with "
            "`gdal_edit.py -a_srs`. For masks of the images' size, use data.format: folder."
        )
    return scene.grid.crs


def bounds_in(crs: Any, grid: Grid) -> Sequence[float]:
    """NaN where the grid lies beyond the reach of that CRS."""
    from rasterio._err import CPLE_BaseError
    from rasterio.warp import transform_bounds

    try:
        return grid.bounds() if crs == grid.crs else transform_bounds(grid.crs, crs, *grid.bounds())
    except CPLE_BaseError:
        return (math.nan,) * 4


def reprojected(shapes: np.ndarray, source: Any, target: Any, longest: float) -> np.ndarray:
    import shapely
    from rasterio.warp import transform

    pieces = shapely.segmentize(shapes, np.maximum(longest, shapely.length(shapes) / 10_000))
    return shapely.transform(pieces, lambda xy: np.transpose(transform(source, target, *xy.T)))
