"""How large a pixel is on the ground or on the slide, as its file or the user says."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import Grid, Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import has

_MICROMETRE = "\N{MICRO SIGN}m"
_SPELLINGS = ("um", "micron", "microns", "\\u00b5m", "\N{GREEK SMALL LETTER MU}m")
# ImageJ takes inches from a picture's resolution for printing.
_NO_UNITS = ("", "pixel", "pixels", "px", "inch")
_TYPED = re.compile(r"\s*([\d.]+(?:e[-+]?\d+)?)\s*([^\W\d_]*)\s*", re.IGNORECASE)
_MOST_DISTORTION = 0.01


class PixelSize(NamedTuple):
    height: float = 1.0
    width: float = 1.0
    unit: str = "px"
    transform: Any = None  # a map's, from columns and rows to its own coordinates


def parse_pixel_size(size: str | float) -> PixelSize:
    """Such as `0.25um`, `30 m` or a bare number."""
    with suppress(ValueError):
        if (match := _TYPED.fullmatch(str(size))) and 0 < (side := float(match[1])) < math.inf:
            return PixelSize(side, side, _spelled(match[2]) or "unit")
    raise InputError(f"The pixel size '{size}' is no positive length. Write it as 0.25um or 30m.")


def pixel_size_of(path: Path) -> PixelSize:
    """A plain TIFF's resolution is for printing, so only ImageJ's and OME's are trusted."""
    file = Part.of(path).file
    header, found = header_of(file), PixelSize()
    if header.is_map and has("rasterio"):
        found = _on_the_ground(Scene(path).grid)
    elif header.driver == "GTiff":
        with suppress(Exception):  # Any metadata may be malformed.
            found = _of_tiff(file)
    return found if 0 < found.height * found.width < math.inf else PixelSize()


def _of_tiff(path: Path) -> PixelSize:
    import tifffile  # Slow to import.

    from jcseg_jax.data.rasters.tiff_stacks import size_facts

    with path.open("rb") as stream, tifffile.TiffFile(stream, name="picture.tif") as file:
        facts = size_facts(file, "ome" if file.is_ome else "imagej")
        across, down = file.pages.first.get_resolution()
    if "PhysicalSizeX" in facts:
        width, unit = float(facts["PhysicalSizeX"]), facts.get("PhysicalSizeXUnit", _MICROMETRE)
        is_alike = facts.get("PhysicalSizeYUnit", unit) == unit
        height = float(facts.get("PhysicalSizeY", width))
        return PixelSize(height, width, _spelled(unit)) if is_alike else PixelSize()
    unit = _spelled(str(facts.get("unit", "")))
    return PixelSize() if unit in _NO_UNITS else PixelSize(1 / down, 1 / across, unit)


def _on_the_ground(grid: Grid) -> PixelSize:
    """In metres. Degrees and distorting projections are measured at the scene's centre."""
    from rasterio.warp import transform

    crs, place = grid.crs, grid.transform
    if not crs or not (crs.is_projected or crs.is_geographic):
        return PixelSize(transform=place)
    row, column = np.divide(grid.shape, 2)
    corners = np.transpose([place @ (column + x, row + y) for x, y in ((0, 0), (0, 1), (1, 0))])
    sizes = [_sides(corners * crs.linear_units_factor[1])] if crs.is_projected else []
    with suppress(Exception):  # PROJ raises many types for a place that is not on the Earth.
        (longitude, *_), (latitude, *_) = transform(crs, "EPSG:4326", *corners)
        local = f"+proj=aeqd +lat_0={latitude} +lon_0={longitude} +datum=WGS84"
        true = _sides(np.array(transform(crs, local, *corners)))
        if not (sizes and math.isclose(*map(math.prod, (true, *sizes)), rel_tol=_MOST_DISTORTION)):
            sizes.append(true)
    return PixelSize(*sizes[-1], "m", place) if sizes else PixelSize(transform=place)


def _sides(corners: np.ndarray) -> tuple[float, float]:
    """Of a rectangle with the area of the pixel that these three corners span."""
    down, across = (corners[:, 1:] - corners[:, :1]).T
    width = math.hypot(*across)
    return float(abs(down[0] * across[1] - down[1] * across[0]) / (width or 1)), width


def _spelled(unit: str) -> str:
    return _MICROMETRE if unit.lower() in _SPELLINGS else unit
