"""What a file's first bytes, tags and side files tell, without reading a pixel."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.rasters.local import (
    ONLY_BY_GDAL,
    driver_of_file,
    local_driver,
    opened,
)
from jcseg_jax.runtime.extras import has

_PLACING_TAGS = (33922, 34264, 50844)  # tie points, a matrix and RPCs
_SIDE_FILES = (".wld", ".jpw", ".tab", ".aux", ".rpb", "_rpc.txt")
_SEPARATE_PLANES = 2

# What matters among its complaints is found here too, and refused with the file's name.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class Header(NamedTuple):
    driver: str | None = None  # GDAL's name for the format, if it is one that we let GDAL read
    is_map: bool = False
    may_be_stack: bool = False
    # The rest is known of TIFFs and maps alone.
    shape: tuple[int, int] | None = None
    bands: int | None = None
    corners: np.ndarray | None = None  # (2, 2): the map's x and y at the top left and bottom right
    is_slide: bool = False  # a tiled pyramid that has no place

    @property
    def is_scene(self) -> bool:
        """Whether it can be read window by window."""
        return self.is_map or self.is_slide


def header_of(path: Path) -> Header:
    """A file that cannot be read is a plain picture here. Its decoder says what is wrong."""
    header = Header()
    with suppress(Exception):  # Decoders raise many types for a damaged file.
        driver = driver_of_file(path)
        header = Header(driver, driver in ONLY_BY_GDAL)
        header = _of_tiff(path) if driver == "GTiff" else header
        # GDAL takes a millisecond, so it is asked only where there is something to decide.
        if driver and (header.is_map or _has_side_files(path)):
            if not has("rasterio"):
                # The user is then told to install it.
                return header._replace(is_map=True, is_slide=False)
            with opened({path: local_driver(path) if driver == "VRT" else driver}) as (dataset,):
                header = _with_place(header, dataset)
        return header._replace(is_slide=False) if header.is_map else header
    return header


def _has_side_files(path: Path) -> bool:
    stem, kind = os.path.splitext(path)
    suffixes = {f"{kind}w".lower(), f"{kind[:2]}{kind[-1:]}w".lower(), *_SIDE_FILES}
    names = [stem + spelled for suffix in suffixes for spelled in (suffix, suffix.upper())]
    return any(os.access(name, os.F_OK) for name in (f"{path}.aux.xml", f"{path}.aux", *names))


def _with_place(header: Header, dataset: Any) -> Header:
    place, shape = dataset.transform, dataset.shape
    corners = None if place.is_identity else np.array([place @ (0, 0), place @ shape[::-1]])
    is_map = bool(corners is not None or dataset.crs or dataset.gcps[0] or dataset.rpcs)
    return header._replace(is_map=is_map, shape=shape, bands=dataset.count, corners=corners)


def _of_tiff(path: Path) -> Header:
    import tifffile  # Slow to import.

    from jcseg_jax.data.rasters.pyramids import pyramid_in

    with path.open("rb") as stream, tifffile.TiffFile(stream, name="picture.tif") as file:
        page = file.pages.first
        placed = any(code in page.tags for code in _PLACING_TAGS)
        # An OME-TIFF may start with the photo of the label.
        may_be_slide = not placed and (page.is_tiled or page.is_ome)
        if may_be_slide and (pyramid := pyramid_in(path)):
            return Header("GTiff", shape=pyramid.shape, bands=pyramid.channels, is_slide=True)
        # ImageJ gives a stack of over 4 GB a single page, and tifffile may do so too.
        paged = file.pages.is_multipage or (file.imagej_metadata or {}).get("images", 1) > 1
        paged = paged or page.planarconfig == _SEPARATE_PLANES or '"truncated"' in page.description
        shape = page.imagelength, page.imagewidth
        return Header("GTiff", placed, paged, shape, page.samplesperpixel, _corners(page, shape))


def _corners(page: Any, shape: tuple[int, int]) -> np.ndarray | None:
    tie, scale, matrix = map(page.tags.valueof, (33922, 33550, 34264))
    pixels = np.array([[0, 0], shape[::-1]])
    if matrix is not None:
        affine = np.reshape(matrix, (4, 4))
        return pixels @ affine[:2, :2].T + affine[:2, 3]
    if tie is None or scale is None:
        return None
    tie = np.ravel(tie)
    return tie[3:5] + (pixels - tie[:2]) * [scale[0], -scale[1]]
