"""Where a map's pixels lie on the Earth, and how large each of them is there."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from jcseg_jax.data.rasters.window import Size
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require

_TRUE_TO_SCALE = 1e-3  # Within this error, as in most of a UTM zone, the map's own metres count.
_BLOCK_METRES = 250  # Pixels this near to each other have one size.
_ROUNDING = 1e-6


def pixel_sizes(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """A pixel's area, then its length across, down, down to the right and down to the left.

    The arguments are the vectors of its sides, (..., 3), and the result is (5, ...).
    """
    return np.linalg.norm(
        [np.cross(across, down), across, down, down + across, down - across], axis=-1
    )


class Ground:
    """A scene is placed by its transform, or else by control points or RPCs, as GDAL does it.

    Attributes:
        crs: pyproj's, or None if the scene names none that lies on a globe.
    """

    def __init__(
        self, shape: Size, crs: Any, transform: Any, gcps: Any = ((), None), rpcs: Any = None
    ) -> None:
        """All are as rasterio gives them."""
        require("geo", "A map's size on the ground", "pyproj")
        from pyproj import CRS
        from rasterio.transform import GCPTransformer, RPCTransformer

        self._shape, self._transform, self._height = shape, transform, 0.0
        self._warp: Callable[[], Any] | None = None
        if transform.is_identity and gcps[0]:
            crs, self._warp = gcps[1], partial(GCPTransformer, _unwrapped(*gcps))
        elif transform.is_identity and rpcs:
            # With no model of the terrain, the scene lies at its mean height.
            crs, self._height = "EPSG:4326", rpcs.height_off
            self._warp = partial(RPCTransformer, rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-5)
        self.crs: Any = CRS(crs) if crs and CRS(crs).geodetic_crs else None

    def coordinates(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The map's own x and y, (2, N). The top left pixel's corner is at column and row 0."""
        from rasterio._err import CPLE_BaseError

        if not (self._warp and len(rows)):
            return np.array(self._transform @ (columns, rows))
        try:
            with self._warp() as warp:
                return np.array(warp.xy(rows, columns, np.full(len(rows), self._height), "ul"))
        except CPLE_BaseError as error:
            raise InputError(
                f"Its control points or RPCs do not place it ({error}). Georeference it again."
            ) from None

    def degrees(self, points: np.ndarray) -> np.ndarray:
        """From columns and rows, (N, 2), to WGS 84's longitudes and latitudes, or to NaN."""
        angles = np.transpose(self._to_wgs84.transform(*self.coordinates(*points.T)))
        return np.where(np.isfinite(angles), angles.clip([-np.inf, -90], [np.inf, 90]), np.nan)

    @cached_property
    def sides(self) -> tuple[float, float] | None:
        """The height and width in metres of a rectangle with the central pixel's area."""
        if self.nominal is not None:
            return float(self.nominal[0] / self.nominal[1]), float(self.nominal[1])
        if not self.crs or not (sizes := self._samples).any():
            return None
        # The centre of a piece of a globe's picture may be in space.
        distances = np.hypot(*(np.indices(sizes.shape[1:]) - len(sizes[0]) // 2))
        area, width = sizes.reshape(5, -1)[:2, np.where(sizes[0], distances, np.inf).argmin()]
        return float(area / width), float(width)

    @cached_property
    def nominal(self) -> np.ndarray | None:
        """Every pixel's `pixel_sizes`, if the projection is true to scale all over the scene."""
        if self._warp or not (self.crs and self.crs.is_projected):
            return None
        sides = np.array([(*side, 0) for side in self._transform.column_vectors[:2]])
        sizes = pixel_sizes(*sides * self.crs.axis_info[0].unit_conversion_factor)
        is_true = np.allclose(self._samples.T, sizes, _TRUE_TO_SCALE, 0)
        return sizes if is_true and sizes[0] else None

    def sizes(self, rows: slice, columns: slice = slice(None)) -> np.ndarray:
        """The `pixel_sizes` in that window, (5, rows, columns), or (5, 1, 1) if all are alike."""
        assert self.sides
        if self.nominal is not None:
            return self.nominal[:, None, None]
        height, width = self._shape
        block = max(1, int(min(_BLOCK_METRES / max(self.sides), min(height, width) / 16)))
        down, across = np.arange(rows.start, rows.stop) // block, np.arange(width)[columns] // block
        shape = 5, len(down), len(across)
        if self._is_alike_across:
            across = across[:1]
        tops, lefts = (block * np.arange(side[0], side[-1] + 2) for side in (down, across))
        sizes = self._between(tops.clip(max=height), lefts.clip(max=width))
        return np.broadcast_to(sizes[:, down - down[0]][:, :, across - across[0]], shape)

    @cached_property
    def _is_alike_across(self) -> bool:
        """Whether each row's pixels have one size, as in degrees or in Mercator with north up."""
        sizes = self._samples
        return bool(sizes.all() and np.allclose(sizes, sizes[..., :1], _ROUNDING, 0))

    @cached_property
    def _samples(self) -> np.ndarray:
        """The sizes of nine by nine pixels, from corner to corner."""
        edges = (np.add.outer(np.linspace(0, n - 1, 9), [0, 1]).ravel() for n in self._shape)
        with suppress(InputError):  # A scene that has no place can still be labelled.
            return self._between(*edges)[:, ::2, ::2]
        return np.zeros((5, 1, 1))

    def _between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The mean sizes between those edges. A pixel that is not on the globe has none."""
        corners = self._geocentric(*(side.ravel() for side in np.meshgrid(columns, rows)))
        corners = corners.reshape(len(rows), len(columns), 3)
        with np.errstate(invalid="ignore", divide="ignore"):
            across = np.diff(corners, axis=1) / np.diff(columns)[:, None]
            down = np.diff(corners, axis=0) / np.diff(rows)[:, None, None]
            sizes = pixel_sizes((across[1:] + across[:-1]) / 2, (down[:, 1:] + down[:, :-1]) / 2)
        return np.where(np.isfinite(sizes).all(axis=0) & (sizes[0] > 0), sizes, 0)

    def _geocentric(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """In these coordinates, neither a pole nor the date line is special."""
        to_angles, unit, to_space = self._globe
        longitudes, latitudes = np.multiply(
            to_angles.transform(*self.coordinates(columns, rows)), unit
        )
        # A global grid may have its first row's centres on the pole.
        latitudes = np.where(np.isfinite(latitudes), latitudes.clip(-90, 90), np.inf)
        return np.transpose(to_space.transform(longitudes, latitudes, np.zeros(len(rows))))

    @cached_property
    def _globe(self) -> tuple[Any, float, Any]:
        """On the map's own datum, since a shift to another one jumps at the borders of states."""
        from pyproj import Transformer

        base = self.crs.geodetic_crs
        base = base.source_crs if base.is_derived else base
        major, minor = base.ellipsoid.semi_major_metre, base.ellipsoid.semi_minor_metre
        # Maps such as MODIS's draw the Earth's true latitudes on a sphere.
        shape = "+ellps=WGS84" if abs(major / 6378137 - 1) < 0.01 else f"+a={major} +b={minor}"
        unit = math.degrees(base.axis_info[0].unit_conversion_factor)
        return self._transformer(base), unit, Transformer.from_pipeline(f"+proj=cart {shape}")

    @cached_property
    def _to_wgs84(self) -> Any:
        return self._transformer("EPSG:4326")

    def _transformer(self, target: Any) -> Any:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        with suppress(ProjError):
            return Transformer.from_crs(self.crs, target, always_xy=True)
        raise InputError(
            f"Its CRS '{self.crs.name}' gives no longitudes and latitudes on the Earth. "
            "Assign it the right one."
        )


def _unwrapped(points: list[Any], crs: Any) -> list[Any]:
    """Control points on both sides of the date line would otherwise span the globe."""
    from rasterio.control import GroundControlPoint

    longitudes = np.array([point.x for point in points])
    if not (crs and crs.is_geographic and np.ptp(longitudes % 360) < np.ptp(longitudes) - 180):
        return points
    return [GroundControlPoint(point.row, point.col, point.x % 360, point.y) for point in points]
