"""TIFF of any number type, with its channels interleaved, in planes or in pages."""

from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from jcseg_jax.config.limits import MAX_IMAGE_BYTES
from jcseg_jax.data.rasters.axes import planes_question
from jcseg_jax.data.rasters.descriptions import descriptions_of
from jcseg_jax.data.rasters.raster import Raster, check_size, grey_ramp, is_ramp, upright
from jcseg_jax.data.rasters.tiff_files import full_series, has_unnamed_planes, layout_of, open_tiff
from jcseg_jax.errors import InputError

_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_FAXES = (2, 3, 4)  # the CCITT codes, which tifffile has renamed
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_THREE_JPEG_BANDS = (COMPRESSION.JPEG, PHOTOMETRIC.MINISBLACK, 3)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_INKS = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB)
_FIRST_PAGES = 32  # among which a mask lies, after the previews


def read_tiff(
    stream: IO[bytes],
    source: str,
    pages_are_bands: bool,
    as_labels: bool,
    by_pillow: Callable[[], Raster],
) -> Raster:
    """`by_pillow` is for a single page that Pillow must decode or convert."""
    with open_tiff(stream, source) as file:
        series = first, *_ = full_series(file, source)
        if has_unnamed_planes(first) and not pages_are_bands:
            raise planes_question(source, first.keyframe.samplesperpixel)
        page, pages = first.keyframe, sum(len(image) for image in series)
        shape, axes = layout_of(first, pages_are_bands)
        if len(series) > 1:
            alike = all(image.shape == shape for image in series)
            shape, axes = (len(series), *shape), ("Q" if alike else "??") + axes
        depth = [axis for axis in axes if axis not in "YX"]
        if len(depth) > 1 or (depth and depth[0] not in "CS" and not pages_are_bands):
            raise InputError(
                f"{source}: is a stack of {pages} pages, where one image is expected. Give it a "
                "stack of masks, or save each slice as its own file"
                + ("." if len(depth) > 1 else ", or set data.bands if the pages are channels.")
            )
        check_size(source, shape[axes.index("Y")], shape[axes.index("X")])
        if sum(image.nbytes for image in series) > MAX_IMAGE_BYTES:
            raise InputError(f"{source}: unpacks to over {MAX_IMAGE_BYTES >> 30} GiB. Tile it.")
        description, orientation = descriptions_of(file, series)[0], orientation_of(page)
        if pages == 1 and _needs_pillow(page, as_labels):
            raster = by_pillow().described(description, orientation)
            if as_labels:
                return raster
            missing, stored = _missing(file, raster.values.shape[:2]), raster.values
            if page.photometric == PHOTOMETRIC.MINISWHITE and stored.dtype == bool:
                raster = replace(raster, stored=~stored)
            elif raster.palette is not None and (file.is_imagej or is_ramp(raster.palette)):
                raster = replace(raster, stored=stored)
            kinds = {"is_map": page.is_geotiff, "is_imagej": page.is_imagej}
            return replace(raster, no_data=_no_data(page), missing=missing, **kinds)
        if (page.compression, page.photometric, page.shaped[-1]) == _THREE_JPEG_BANDS:
            # Told nothing, the decoder would take them for YCbCr.
            page.photometric, page.extrasamples = PHOTOMETRIC.RGB, ()
        values = np.stack([image.asarray() for image in series]) if series[1:] else first.asarray()
        values = np.moveaxis(values.reshape(shape), (axes.index("Y"), axes.index("X")), (0, 1))
        missing, paged = _missing(file, values.shape[:2]), pages > 1 and depth != ["S"]
        raster = raster_of_page(np.atleast_3d(values), page, as_labels, paged, missing)
        return raster.described(description, orientation)


def orientation_of(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def raster_of_page(
    values: np.ndarray, page: Any, as_labels: bool, paged: bool, missing: np.ndarray | None = None
) -> Raster:
    """For (H, W, channels) values that are stored as `page` describes."""
    orientation, is_grey = orientation_of(page), values.shape[2] == 1
    has_alpha = not is_grey and bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    if as_labels and has_alpha and page.is_geotiff and values.shape[2] == 2:
        values, missing, has_alpha = values[..., :1], values[..., 1] == 0, False  # GDAL's use
        is_grey = True
    raster = Raster(
        upright(values, orientation),
        has_alpha=has_alpha,
        palette=_palette(page) if as_labels and is_grey else None,
        no_data=_no_data(page),
        missing=None if missing is None else upright(missing, orientation),
        paged=paged,
        lossy="JPEG" if page.compression in _JPEGS else None,
        is_map=page.is_geotiff,
        is_imagej=page.is_imagej,
    )
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE
    return raster if as_labels else raster.as_shown(page.bitspersample, is_inverted)


def _needs_pillow(page: Any, as_labels: bool) -> bool:
    samples, kind = page.samplesperpixel, page.photometric
    if page.bitspersample > 8 or samples > 4:
        return kind in _INKS
    if page.compression in (*_FAXES, COMPRESSION.OJPEG):
        return True
    if page.compression in _JPEGS and (kind, samples) == (PHOTOMETRIC.RGB, 3):
        return True
    if kind == PHOTOMETRIC.PALETTE:
        return not (as_labels and samples == 1)
    return kind not in (*_GREYS, PHOTOMETRIC.RGB) or EXTRASAMPLE.ASSOCALPHA in page.extrasamples


def _palette(page: Any) -> np.ndarray | None:
    if page.photometric == PHOTOMETRIC.PALETTE and page.bitspersample <= 8:
        colours = page.colormap.T
        return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
    return grey_ramp((1 << page.bitspersample) - 1) if 1 < page.bitspersample < 8 else None


def _no_data(page: Any) -> float | None:
    """tifffile's own reading is 0 for a value that the pixels' type cannot hold."""
    try:
        return float(page.tags.valueof("GDAL_NODATA", "").replace(",", "."))
    except (ValueError, AttributeError):
        return None


def _missing(file: tifffile.TiffFile, shape: tuple[int, ...]) -> np.ndarray | None:
    """GDAL keeps a mask of the valid pixels as a page of its own."""
    for page in file.pages[:_FIRST_PAGES]:
        if page.keyframe and page.keyframe.is_mask and page.shape == shape:
            return page.asarray() == 0
    return None
