"""TIFF of any number type, with its channels interleaved, in planes or in pages."""

from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from jcseg_jax.config.limits import MAX_IMAGE_BYTES
from jcseg_jax.data.pictures.raster import Raster, check_size, upright
from jcseg_jax.errors import InputError

_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_NUMBERS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
_INKS = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB)
# An array with a last side this short was saved with its channels last, whatever its pages say.
_NARROW = 16


def read_tiff(stream: IO[bytes], source: str, pages_are_bands: bool) -> Raster | None:
    """None for a single page whose colours must be converted, which Pillow does."""
    with tifffile.TiffFile(stream, name="picture.tif") as file:
        first, *others = file.series
        series = [first, *(s for s in others if not (s.keyframe.is_reduced or s.keyframe.is_mask))]
        page, pages = first.keyframe, sum(len(one) for one in series)
        shape, axes = _layout(first, pages_are_bands)
        if len(series) > 1:
            alike = all(one.shape == shape for one in series)
            shape, axes = (len(series), *shape), ("Q" if alike else "??") + axes
        depth = [axis for axis in axes if axis not in "YX"]
        if len(depth) > 1 or (depth and depth[0] not in "CS" and not pages_are_bands):
            raise InputError(
                f"{source}: is a stack of {pages} pages. Save each slice as its own file"
                + ("." if len(depth) > 1 else ", or set data.bands if the pages are channels.")
            )
        check_size(source, shape[axes.index("Y")], shape[axes.index("X")])
        if sum(one.nbytes for one in series) > MAX_IMAGE_BYTES:
            raise InputError(f"{source}: unpacks to over {MAX_IMAGE_BYTES >> 30} GiB. Tile it.")
        if pages == 1 and _needs_conversion(page):
            return None
        values = np.stack([one.asarray() for one in series]) if series[1:] else first.asarray()
        values = np.moveaxis(values.reshape(shape), (axes.index("Y"), axes.index("X")), (0, 1))
        if page.photometric == PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
            np.subtract((1 << page.bitspersample) - 1, values, out=values)
        alphas = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
        return Raster(
            upright(np.atleast_3d(values), page.tags.valueof("Orientation", 1)),
            has_alpha=bool(page.extrasamples) and page.extrasamples[-1] in alphas,
            no_data=page.nodata if "GDAL_NODATA" in page.tags else None,
            paged=pages > 1 and depth != ["S"],
            lossy="JPEG" if page.compression in _JPEGS else None,
        )


def _layout(series: Any, pages_are_bands: bool) -> tuple[tuple[int, ...], str]:
    """The sides and their tifffile letters, without extra axes of length one."""
    shape, axes = tuple(series.shape), series.axes
    if axes == "QYX" and shape[2] < min(shape[:2]) and (shape[2] <= _NARROW or pages_are_bands):
        axes = "YXS"
    kept = [index for index, axis in enumerate(axes) if axis in "YX" or shape[index] > 1]
    return tuple(shape[index] for index in kept), "".join(axes[index] for index in kept)


def _needs_conversion(page: Any) -> bool:
    if page.bitspersample > 8 or page.samplesperpixel > 4:
        return page.photometric in _INKS
    return (
        page.photometric not in _NUMBERS
        or page.bitspersample < 8
        or page.compression in _JPEGS
        or EXTRASAMPLE.ASSOCALPHA in page.extrasamples
    )
