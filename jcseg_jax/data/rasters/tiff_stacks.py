"""The stacks of ImageJ and OME, and any other TIFF with pages of one size."""

import math
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.descriptions import descriptions_of, size_facts, step_of
from jcseg_jax.data.rasters.raster import Raster, check_size, decoding
from jcseg_jax.data.rasters.stack_files import ome_set
from jcseg_jax.data.rasters.tiff import orientation_of, raster_of_page
from jcseg_jax.data.rasters.tiff_files import full_series, has_unnamed_planes, layout_of, open_tiff
from jcseg_jax.errors import InputError

_SIGNS_OF_DEPTH = "spacing", "hyperstack", "frames"


class TiffStack(Stack):
    """Attributes:
    facts: For each series, the sizes of a pixel and of the steps between slices.
    """

    def __init__(self, path: Path, file: tifffile.TiffFile, series: list[Any]) -> None:
        self._path, self._file, self._series, self._lock = path, file, series, threading.Lock()
        first, page = series[0], series[0].keyframe
        shape, axes = layout_of(first, False)
        start, has_unnamed = axes.index("Y"), has_unnamed_planes(first)
        self._shape = shape[start:]
        if axes[start:] not in ("YX", "YXS", "YXC"):
            raise InputError(f"{path}: has the axes {axes}. Save it with Y and X after Z and T.")
        check_size(path, *self._shape[:2])
        self.unnamed_planes = page.samplesperpixel * has_unnamed
        # Alone, such planes may be a stack's slices. Within a stack, they can only be channels.
        is_lone = has_unnamed and axes == "SYX" and not series[1:]
        sizes, letters = (len(series), *shape[:start]), "Q" + ("Q" if is_lone else axes[:start])
        along = [at for at, axis in enumerate(letters) if axis not in "CS" and sizes[at] > 1]
        self.axes, self.sizes = "".join(letters[i] for i in along), tuple(sizes[i] for i in along)
        planes = np.arange(math.prod(sizes)).reshape(sizes)
        self._planes = np.moveaxis(planes, along, range(len(along))).reshape(len(self), -1)
        self.channels = self._planes.shape[1] * math.prod(self._shape[2:])
        self.may_be_bands = len(self.axes) == self.channels == 1 and not first.is_multifile
        self.kind, self._is_paged = first.kind, "C" in letters
        self.resolution, self.unit = page.get_resolution(), page.resolutionunit
        self.facts, self._descriptions = size_facts(file, series), descriptions_of(file, series)
        steps = set(map(step_of, self.facts, (said.pixel_size for said in self._descriptions)))
        self.step = steps.pop() if len(steps) == 1 else None  # Positions may disagree.
        self.doubtful_axis = _doubtful_axis(file, first.kind, self.axes)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        with self._lock, decoding(self._path):
            values = np.dstack([self._plane(number) for number in self._planes[index].tolist()])
        raster = raster_of_page(values, page := self._series[0].keyframe, as_labels, self._is_paged)
        description = self._descriptions[index * len(self._series) // len(self)]
        return raster.described(description, orientation_of(page))

    def _plane(self, number: int) -> np.ndarray:
        """A plane may be a page, a part of one, or many narrow ones."""
        which, number = divmod(number, self._planes.size // len(self._series))
        series, size = self._series[which], math.prod(self._shape)
        if series.dataoffset is None:
            first, skipped = divmod(number * size, page_size := series.keyframe.size)
            with _reopened(self._file):
                pages = [series[page] for page in range(first, first + math.ceil(size / page_size))]
            values = np.concatenate(list(map(_pixels_of, pages)))
            return values[skipped : skipped + size].reshape(self._shape)
        with _reopened(self._file) as handle:
            handle.seek(series.dataoffset + number * size * series.dtype.itemsize)
            kind = self._file.byteorder + series.dtype.char
            return handle.read_array(kind, size).reshape(self._shape)


@contextmanager
def _reopened(file: tifffile.TiffFile) -> Iterator[tifffile.FileHandle]:
    """No file stays open, so that it can be replaced, and a set may have thousands."""
    file.filehandle.open()
    with closing(file.filehandle):
        yield file.filehandle


def _pixels_of(page: Any) -> np.ndarray:
    with _reopened(page.parent):
        return np.ravel(page.asarray())


def _doubtful_axis(file: tifffile.TiffFile, kind: str, axes: str) -> int | None:
    """ImageJ calls any plain stack's images slices, also a film's. OME's Q are positions."""
    facts = file.imagej_metadata if kind == "imagej" else None
    has_depth = "Z" in axes and (not facts or any(map(facts.get, _SIGNS_OF_DEPTH)))
    places = [place for place, axis in enumerate(axes) if axis in "QIZ"]
    return None if has_depth or kind == "ome" else max(places, default=None)


def open_stack(path: Path) -> TiffStack | None:
    """None where the pages are an image's channels, previews or masks."""
    if ome := ome_set(path):
        with (
            decoding(path),
            tifffile.TiffFile(path, omexml=ome.description, is_mmstack=False) as file,
        ):
            return TiffStack(path, file, full_series(file, path))
    with decoding(path), open_tiff(path, path) as file:
        first, *others = series = full_series(file, path)
        if not (
            others or set(layout_of(first, False)[1]) - set("YXCS") or has_unnamed_planes(first)
        ):
            return None
        if any(image.shape != first.shape for image in others) or first.keyframe.imagedepth > 1:
            raise InputError(
                f"{path}: has pages of several sizes, or tiled in depth. Save it as an ImageJ "
                "or OME stack."
            )
        return TiffStack(path, file, series)
