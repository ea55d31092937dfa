"""A georeferenced scene, read window by window through GDAL."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.limits import MAX_BANDS, MAX_IMAGE_BYTES, MAX_MAP_PIXELS
from jcseg_jax.config.text import read_text
from jcseg_jax.data.rasters.band_files import band_files, band_name
from jcseg_jax.data.rasters.ground import Ground
from jcseg_jax.data.rasters.local import local_driver, opened, side_file
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize, ground_size
from jcseg_jax.data.rasters.raster import (
    Description,
    Raster,
    check_size,
    decoding,
    described_by_gdal,
    is_ramp,
)
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require

LARGE_MAP = 16_000_000  # pixels, above which a scene is not read whole
_ALIGNED_PIXELS = 0.05


class Grid(NamedTuple):
    """Where a scene's pixels lie."""

    shape: Size
    crs: Any  # rasterio's; None if the file names none
    transform: Any  # from a pixel's column and row to the map's x and y

    def within(self, window: Window) -> "Grid":
        """A window's last cells end where the scene does."""
        rows, columns = Window.whole(self.shape).overlap(window).shape
        shift = self.transform.translation(window.left, window.top)
        scale = self.transform.scale(columns / window.columns, rows / window.rows)
        return Grid(window.shape, self.crs, self.transform @ shift @ scale)

    def bounds(self) -> tuple[float, ...]:
        """West, south, east and north."""
        corners = [self.transform @ (x, y) for x in (0, self.shape[1]) for y in (0, self.shape[0])]
        return *np.min(corners, axis=0).tolist(), *np.max(corners, axis=0).tolist()

    def matches(self, other: "Grid") -> bool:
        corners = (0, 0), (self.shape[1], 0), self.shape[::-1]
        moved = [~self.transform @ (other.transform @ corner) for corner in corners]
        return self[:2] == other[:2] and np.allclose(moved, corners, 0, _ALIGNED_PIXELS)


class Scene:
    """Each read opens the files anew, so any thread may read."""

    def __init__(self, path: Path) -> None:
        require("geo", path, "rasterio")
        part = Part.of(path)
        self.path = part._replace(window=None).path
        files = band_files(part.file) if part.all_bands else [part.file]
        self._drivers = {file: local_driver(file) for file in files or [part.file]}
        with self._opened(for_pixels=False) as datasets:
            self._grids = [
                _grid(*pair) for pair in zip(files or [part.file], datasets, strict=True)
            ]
            self.bands = sum(dataset.count for dataset in datasets)
            first = datasets[0]
            self.gcps, self.rpcs, self.no_data = first.gcps, first.rpcs, first.nodata
            blocks = (math.prod(dataset.block_shapes[0]) * dataset.count for dataset in datasets)
            self.value_bytes = max(np.dtype(dataset.dtypes[0]).itemsize for dataset in datasets)
            self.value_bytes = max(self.value_bytes, 4 * (len(datasets) > 1))
            block_bytes = max(blocks) * self.value_bytes
            description = _description(datasets)
        self.grid = max(self._grids, key=lambda grid: math.prod(grid.shape))
        self.shape = self.grid.shape
        check_size(self.path, *self.shape, MAX_MAP_PIXELS)
        if self.bands > MAX_BANDS or block_bytes > MAX_IMAGE_BYTES:
            raise InputError(
                f"{self.path}: has over {MAX_BANDS} bands, or blocks that do not fit in memory. "
                "Convert it to a tiled GeoTIFF with the bands that you need."
            )
        self._check_extents()
        self.pixel_size = ground_size(*self.grid)
        if self.gcps[0] or self.rpcs:
            sides = Ground(*self.grid, self.gcps, self.rpcs).sides
            self.pixel_size = sides and PixelSize(*sides, "m")
        names = tuple(map(band_name, files)) if part.all_bands else description.band_names
        self.description = description._replace(band_names=names, pixel_size=self.pixel_size)

    def read(self, window: Window | None = None) -> Raster:
        window = window or Window.whole(self.shape)
        check_size(self.path, *window.shape)
        if min(window) < 0 or window.top >= self.shape[0] or window.left >= self.shape[1]:
            raise InputError(f"{self.path}: has become smaller. Put it back.")
        if math.prod(window.shape) * self.bands * self.value_bytes > MAX_IMAGE_BYTES:
            raise InputError(f"{self.path}: unpacks to over {MAX_IMAGE_BYTES >> 30} GiB. Tile it.")
        size = self.pixel_size and self.pixel_size.times(window.step, window.step)
        return self._stored(window).described(self.description._replace(pixel_size=size))

    def is_empty(self, window: Window) -> bool:
        """Whether it is known to have no data there, without reading it."""
        return False

    def _stored(self, window: Window) -> Raster:
        with self._opened() as datasets:
            first, *others = datasets
            if (
                not others
                and len({*zip(first.dtypes, map(str, first.nodatavals), strict=True)}) < 2
            ):
                return _raster(first, self._place(window))
            pairs = zip(datasets, self._grids, strict=True)
            planes = [plane for pair in pairs for plane in self._planes(*pair, window)]
            return Raster(np.dstack(planes), paged=True, is_map=True)

    def aligned(self, grid: Grid, no_data: float | None) -> Raster:
        """On another grid, by the nearest pixel. What lies outside it is missing."""
        from rasterio.vrt import WarpedVRT

        with self._opened() as (dataset, *_):
            # Wide enough for a value that no label has, to tell where nothing was read.
            outside = {"dtype": "float64", "nodata": np.nan, "src_nodata": no_data}
            with WarpedVRT(dataset, **_warp(self.grid, grid), **outside, tolerance=0.01) as warped:
                values = np.moveaxis(warped.read(), 0, 2)
            raster = _raster(dataset, {"window": ((0, 1), (0, 1))})
        missing = np.isnan(values).all(axis=2)
        if raster.has_alpha:
            values, missing = values[..., :-1], missing | (values[..., -1] == 0)
        return Raster(values, palette=raster.palette, missing=missing, is_map=True)

    def _place(self, window: Window) -> dict[str, Any]:
        rows, columns = Window.whole(self.shape).overlap(window).slices()
        spans = (rows.start, rows.stop), (columns.start, columns.stop)
        return {"window": spans, "out_shape": window.shape}

    def _planes(self, dataset: Any, grid: Grid, window: Window) -> Iterator[np.ndarray]:
        """As floats with NaN, since each band may have its own type and no-data value."""
        from rasterio.enums import Resampling
        from rasterio.vrt import WarpedVRT

        with ExitStack() as stack:
            if not grid.matches(self.grid):
                smooth = {"resampling": Resampling.bilinear}
                dataset = stack.enter_context(
                    WarpedVRT(dataset, **_warp(grid, self.grid), **smooth)
                )
            for band in dataset.indexes:
                values = dataset.read(band, masked=True, **self._place(window))
                yield values.astype(np.result_type(values, np.float32)).filled(np.nan)

    def _check_extents(self) -> None:
        """Tiles that are named like bands must not be stacked."""
        ours = np.array(self.grid.bounds())
        for file, grid in zip(self._drivers, self._grids, strict=True):
            gap = np.abs(grid.bounds() - ours).max()
            if grid.crs != self.grid.crs or gap > (ours[2:] - ours[:2]).min() / 10:
                raise InputError(
                    f"{file}: is named as a band of {self.path.parent.name}'s scene, and lies "
                    "elsewhere. Rename it, or move it to another folder."
                )

    @contextmanager
    def _opened(self, for_pixels: bool = True) -> Iterator[list[Any]]:
        import rasterio
        from rasterio._err import CPLE_BaseError

        # An overview may lie in a file that we have not checked. The option hides the bands' names.
        options = {"OVERVIEW_LEVEL": "NONE"} if for_pixels else {}
        try:
            with opened(self._drivers, **options) as datasets:
                yield datasets
        except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
            raise InputError(
                f"{self.path}: cannot be read as a map ({error.__cause__ or error}). Replace it or "
                "remove it."
            ) from None


def _description(datasets: list[Any]) -> Description:
    names, colours, scales, offsets = (
        [entry for dataset in datasets for entry in getattr(dataset, field)]
        for field in ("descriptions", "colorinterp", "scales", "offsets")
    )
    return described_by_gdal(names, [colour.name for colour in colours], scales, offsets)


def _grid(path: Path, dataset: Any) -> Grid:
    """GDAL reads a world file, but not the .prj file that ArcGIS puts beside it."""
    from rasterio.crs import CRS

    crs = dataset.crs or None
    if not (crs or dataset.transform.is_identity) and (
        prj := side_file(path.with_suffix(""), ".prj")
    ):
        with decoding(prj, "a CRS"):
            crs = CRS.from_wkt(read_text(prj), morph_from_esri_dialect=True)
    return Grid(dataset.shape, crs, dataset.transform)


def _warp(source: Grid, target: Grid) -> dict[str, Any]:
    sizes = dict(zip(("height", "width"), target.shape, strict=True))
    return {"src_crs": source.crs, "crs": target.crs, "transform": target.transform, **sizes}


def _raster(dataset: Any, place: dict[str, Any]) -> Raster:
    from rasterio.enums import ColorInterp, MaskFlags

    has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
    palette = None
    is_inverted = dataset.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES"
    if dataset.colorinterp == (ColorInterp.palette,) and dataset.dtypes == ("uint8",):
        palette = np.array([*dataset.colormap(1).values()], np.uint8)[:256, :3]
    values = np.moveaxis(dataset.read(**place), 0, 2)
    raster = Raster(
        values,
        has_alpha=dataset.count > 1 and dataset.colorinterp[-1] == ColorInterp.alpha,
        palette=palette,
        no_data=dataset.nodata,
        missing=dataset.read_masks(1, **place) == 0 if has_mask else None,
        is_map=True,
        stored=values if palette is not None and (is_inverted or is_ramp(palette)) else None,
    )
    return raster.as_shown(8 * values.itemsize, is_inverted and palette is None)
