"""Which images a TIFF holds, along which axes, and whether it holds them all."""

import json
import math
import re
import struct
from pathlib import PurePath
from typing import IO, Any

import tifffile
from tifffile import PHOTOMETRIC, PLANARCONFIG

from jcseg_jax.data.rasters.descriptions import channels_here
from jcseg_jax.errors import InputError

# An array with a last side this short was saved with its channels last, whatever its pages say.
_NARROW = 16
_PREVIEW = re.compile(r"thumbnail|preview|overview|macro|label", re.IGNORECASE)
# The description, GeoTIFF's place, GDAL's metadata and no-data, and ImageJ's metadata.
_TELLING_TAGS = {270, 33550, 33922, 34264, 34735, 42112, 42113, 50839}
_PADDING_BYTES = 64


def open_tiff(stream: IO[bytes] | PurePath, source: object) -> tifffile.TiffFile:
    """Without the other files that its description may list."""
    return tifffile.TiffFile(stream, name=PurePath(str(source)).name, _multifile=False)


def full_series(file: tifffile.TiffFile, source: object) -> list[Any]:
    """Without previews and masks. tifffile itself only logs that a part is lost."""
    if _has_lost_pages(file) or any(map(_has_lost_pixels, file.series)):
        raise InputError(
            f"{source}: is truncated, and lacks some of its pages or pixels. Copy or save it again."
        )
    first, *others = file.series
    if file.is_ome and first.kind == "generic" and len(channels_here(file)) > 1:
        raise InputError(
            f"{source}: holds only part of an OME stack. Put all of its files into one folder, "
            "under the names that they were saved with, and name the first."
        )
    series = [first, *(s for s in others if not (s.keyframe.is_reduced or s.keyframe.is_mask))]
    largest = max(image.keyframe.imagewidth for image in series)
    return [s for s in series if s.keyframe.imagewidth == largest or not _PREVIEW.search(s.name)]


def layout_of(series: Any, pages_are_bands: bool) -> tuple[tuple[int, ...], str]:
    """The sides and their tifffile letters, without extra axes of length one."""
    shape, axes = tuple(series.shape), series.axes
    is_narrow = shape[-1] <= _NARROW or (pages_are_bands and len(shape) == 3)
    if axes.endswith("QYX") and is_narrow and shape[-1] < min(shape[-3:-1]):
        axes = f"{axes[:-3]}YXS"
    kept = [index for index, axis in enumerate(axes) if axis in "YX" or shape[index] > 1]
    return tuple(shape[index] for index in kept), "".join(axes[index] for index in kept)


def has_unnamed_planes(series: Any) -> bool:
    """Unless it is told otherwise, tifffile saves three or four slices as planes of RGB."""
    page, file = series.keyframe, series.parent
    is_planar = (page.photometric, page.planarconfig) == (PHOTOMETRIC.RGB, PLANARCONFIG.SEPARATE)
    is_named = series.kind == "shaped" and "axes" in file.shaped_metadata[0]
    return is_planar and page.software == "tifffile.py" and not (is_named or page.is_geotiff)


def _has_lost_pages(file: tifffile.TiffFile) -> bool:
    page, handle, form = file.pages.first, file.filehandle, file.tiff
    handle.seek(page.offset)
    (count,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    entries = struct.iter_unpack(form.tagheaderformat, handle.read(count * form.tagsize))
    if any(code in _TELLING_TAGS and code not in page.tags for code, *_ in entries):
        return True
    # The last page points to no other. ScanImage's pages are counted and not followed.
    handle.seek(file.pages.next_page_offset or 0)
    if handle.read(form.offsetsize) != bytes(form.offsetsize) and not file.is_scanimage:
        return True
    declared = (file.imagej_metadata or {}).get("images", 1)
    if (text := page.shaped_description or "").startswith("{"):
        shape = json.loads(text)["shape"]
        declared = math.prod(shape[: -page.ndim]) if tuple(shape[-page.ndim :]) == page.shape else 1
    if file.pages.is_multipage:
        return bool(declared > len(file.pages) * page.shaped[0])
    # ImageJ gives a stack of over 4 GB a single page, which the other slices follow. A slice that
    # another tool cut from a stack may have kept the description, but nothing follows it.
    end = page.dataoffsets[0] + page.nbytes
    is_followed = page.is_final and page.offset < end < handle.size - _PADDING_BYTES
    return bool(is_followed and declared > 1 and not file.series[0].is_truncated)


def _has_lost_pixels(series: Any) -> bool:
    if series.dataoffset is not None:
        return bool(series.dataoffset + series.nbytes > series.parent.filehandle.size)
    return any(
        page is None
        or max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        > page.parent.filehandle.size
        for page in series
    )
