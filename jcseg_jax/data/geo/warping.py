"""Knows a map's chip again by its place, in whatever CRS and pixel size it comes."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

from jcseg_jax.data.fingerprints import SAMPLED, SIDE, Fingerprints, fingerprint_of
from jcseg_jax.data.geo.labels import bounds_in
from jcseg_jax.data.rasters.maps import Grid
from jcseg_jax.data.rendering import Rendering

# The details of another date correlate less. Where too few points can tell, the place decides.
_SAME_DETAIL, _FEWEST_POINTS = 0.75, 12


def place_of(grid: Grid) -> str:
    return json.dumps([grid.crs.to_wkt(), *grid.transform[:6]])


def grids_of(trained: Fingerprints) -> dict[int, Grid]:
    """Of those images that are chips."""
    from rasterio import CRS, Affine

    places = {index: json.loads(place) for index, place in enumerate(trained.places) if place}
    return {
        index: Grid(tuple(trained.images["shape"][index]), CRS.from_wkt(crs), Affine(*transform))
        for index, (crs, *transform) in places.items()
    }


def overlapping(grid: Grid, others: dict[int, Grid]) -> Iterator[int]:
    """Those whose bounds meet the grid's."""
    bounds = dict[object, Sequence[float]]()
    for index, other in others.items():
        if other.crs not in bounds:
            bounds[other.crs] = bounds_in(other.crs, grid)
        (west, south, east, north), theirs = bounds[other.crs], other.bounds()
        across = west > east or (theirs[0] < east and west < theirs[2])
        if across and theirs[1] < north and south < theirs[3]:
            yield index


def shows_the_same(image: Rendering, grid: Grid, fingerprint: np.ndarray, other: Grid) -> bool:
    """Whether the image, laid on the other grid, has the detail of the fingerprint."""
    grey = image.rgb.mean(axis=2, dtype=np.float32)
    if image.missing is not None:
        grey[image.missing] = np.nan
    grey = warped(grey, grid, other)
    if not (covered := np.isfinite(grey)).any():
        return False
    grey = np.where(covered, grey, grey[covered].mean()).round().astype(np.uint8)
    inside = Image.fromarray(covered).convert("F").resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    points = SAMPLED & (np.asarray(inside) > 254)
    ours, theirs = (
        sample["detail"][points].astype(float)
        for sample in (fingerprint_of(np.dstack([grey] * 3)), fingerprint)
    )
    least = _SAME_DETAIL * np.linalg.norm(ours) * np.linalg.norm(theirs)
    return bool(points.sum() < _FEWEST_POINTS or ours @ theirs >= least)


def warped(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """The mean of the values in each of the target's pixels, or NaN."""
    from rasterio.warp import Resampling, reproject

    return reproject(
        values.astype(np.float32),
        np.full(target.shape, np.nan, np.float32),
        src_transform=source.transform,
        src_crs=source.crs,
        src_nodata=np.nan,
        dst_transform=target.transform,
        dst_crs=target.crs,
        resampling=Resampling.average,
    )[0]
