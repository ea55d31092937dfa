"""NIfTI volumes, which are cut and turned alike in whatever order their voxels are stored."""

import io
import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.limits import MAX_MAP_PIXELS
from jcseg_jax.config.settings import default_cache
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.intensity import sample_of
from jcseg_jax.data.rasters.pixel_size import PixelSize, microscope_size
from jcseg_jax.data.rasters.raster import Description, Raster, check_size, decoding
from jcseg_jax.data.rasters.reslicing import Reslicer, View
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require
from jcseg_jax.store.atomic import scratch_file

_KIND = "a NIfTI volume"
_MOST_CHANNELS = 4  # on the fourth axis, as in the Medical Segmentation Decathlon
_IN_MEMORY_BYTES = 16 << 20
_SAMPLED_SLICES, _SAMPLED_PIXELS = 16, 1 << 13
_DARK, _BRIGHT = 0.005, 0.99  # quantiles
_RINGING = 0.05  # how far below zero resampling takes an MRI, as a share of its brightness


class Nifti(Stack):
    """With the channels of the `others` after its own.

    Attributes:
        header: nibabel's.
        view: How its voxels become slices.
        label_shape: Its shape as it is stored, without the channels.
    """

    suffix = ".nii.gz"

    def __init__(self, path: Path, others: Sequence[Path] = ()) -> None:
        require("volumes", path, "nibabel")
        import nibabel

        with decoding(path, _KIND):
            image: Any = nibabel.load(path)
            self.header, self._voxels, shape = image.header, image.dataobj, (*image.shape, 1, 1, 1)
            if self._voxels.dtype.kind not in "uif" or math.prod(shape[5:]) > 1:
                raise ValueError("it holds colours, complex numbers or over five axes")
            if not 0 < math.prod(shape) <= MAX_MAP_PIXELS:
                raise ValueError(f"it must have from 1 to {MAX_MAP_PIXELS:,} voxels")
            self.view = View(image.affine, shape[:3])
            unit, intent = self.header.get_xyzt_units()[0], self.header.get_intent()[0]
        check_size(path, *self.view.shape[1:])
        check_size(path, *shape[:2])
        is_time = shape[3] > _MOST_CHANNELS or shape[4] > 1 or intent == "time series"
        self._frames, self._channels = (shape[3], shape[4]) if is_time else (1, shape[3])
        sizes = {"T": self._frames, "Z": self.view.shape[0]}
        self.axes = "".join(axis for axis in sizes if sizes[axis] > 1)
        self.sizes = tuple(map(sizes.__getitem__, self.axes))
        self.label_shape = image.shape[:3] + (self._frames,) * (self._frames > 1)
        step, *sides = self.view.spacing
        # Millimetres go without saying, but an identity affine says nothing at all.
        unit = "" if unit == "unknown" and {step, *sides} == {1} else unit
        self._size = microscope_size(sides, [{"unknown": "mm", "meter": "m"}.get(unit, unit)] * 2)
        self.step = step if self._size else None
        self._path, self._lock, self._others = path, threading.Lock(), list(map(Nifti, others))
        for other in self._others:
            if other.sizes != self.sizes or not other.view.matches(self.view):
                raise InputError(f"{other._path}: is not on the grid of {path.name}. Resample it.")
        self.channels = self._channels + sum(other.channels for other in self._others)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        values = self._values(index)
        if as_labels and values.dtype.kind == "f":
            # nibabel saves floats as integers with a slope, which then gives 1.004 for 1.
            whole, slope = np.rint(values), abs(self._voxels.slope)
            values = np.where(abs(values - whole) < max(1e-3, slope % 1 * 0.51), whole, values)
        gains = () if as_labels else self._gains
        said = Description((), gains, (0.0,) * len(gains), self._size)
        raster = Raster(values, paged=self.channels > 1).described(said)
        return replace(raster, is_levelled=bool(raster.scales))

    def pixel_size(self, index: int) -> PixelSize | None:
        return self._size  # Reading a slice would unpack the whole file.

    def in_file_order(self, results: np.ndarray) -> np.ndarray:
        frames = results.reshape(self._frames, *self.view.shape, -1)
        voxels = np.stack(list(map(self.view.to_voxels, frames)), axis=3)
        return voxels.reshape(*self.label_shape, *results.shape[len(self.sizes) + 2 :])

    def _values(self, index: int) -> np.ndarray:
        with self._lock:
            if isinstance(slices := self._unpacked, str):
                raise InputError(slices)
            planes = [slices.read(channel * len(self) + index) for channel in range(self._channels)]
        values, slope, intercept = np.dstack(planes), self._voxels.slope, self._voxels.inter
        if (slope, intercept) != (1, 0):
            values = (values * float(slope) + float(intercept)).astype(np.float32)
        return np.dstack([values, *(other._values(index) for other in self._others)])

    @cached_property
    def _gains(self) -> tuple[float, ...]:
        """What makes each channel's bright voxels 1, since an MRI's numbers have no unit.

        A CT's do have one, and are told by their negative values.
        """
        places = spaced(range(len(self)), _SAMPLED_SLICES)
        samples = [sample_of(Raster(self._values(place)), _SAMPLED_PIXELS) for place in places]
        channels = [band[np.isfinite(band) & (band != 0)] for band in np.concatenate(samples).T]
        if self._voxels.dtype == np.uint8 or not all(map(len, channels)):
            return ()
        dark, bright = np.transpose([np.quantile(band, [_DARK, _BRIGHT]) for band in channels])
        return () if (dark < -_RINGING * bright).any() else tuple((1 / bright).tolist())

    @cached_property
    def _unpacked(self) -> Reslicer | str:
        """Or else what is wrong, so that a damaged file is not read again for each slice."""
        files, kind = ExitStack(), self._voxels.dtype.newbyteorder("=")
        weakref.finalize(self, files.close)
        is_small = math.prod(self._voxels.shape) * kind.itemsize <= _IN_MEMORY_BYTES
        file = io.BytesIO() if is_small else files.enter_context(scratch_file(default_cache()))
        slices = Reslicer(file, self.view, kind, self._frames * self._channels)
        try:
            slices.write_blocks(self._blocks(slices.block_sizes()))
        except InputError as error:
            return str(error)
        return slices

    def _blocks(self, sizes: Iterator[int]) -> Iterator[np.ndarray]:
        """gzip can only be read from its start, and has its checksum at its end."""
        from nibabel.openers import ImageOpener

        kind = self._voxels.dtype
        with decoding(self._path, _KIND), ImageOpener(str(self._path)) as file:
            try:
                file.seek(self._voxels.offset)
                for size in sizes:
                    yield np.frombuffer(file.read(size * kind.itemsize), kind, size)
                file.read(1)
            except (EOFError, ValueError):
                raise InputError(f"{self._path}: is truncated. Copy or save it again.") from None


def check_grid(image: Path, images: Stack | None, mask: Path, masks: Stack | None) -> None:
    """Their voxels must lie in the same places, in whatever order they are stored."""
    if isinstance(images, Nifti) != isinstance(masks, Nifti):
        raise InputError(
            f"{mask}: only one of it and its image {image.name} is a NIfTI volume, so nothing "
            "says how the one lies on the other. Save both as NIfTI, with the same affine."
        )
    if isinstance(images, Nifti) and isinstance(masks, Nifti):
        if not images.view.matches(masks.view):
            raise InputError(
                f"{mask}: has {masks.view}, and its image {image.name} has {images.view}. Resample "
                "it onto the image or, if only its header is wrong, give it the image's affine."
            )
        if images.channels == masks.channels > 1:
            raise InputError(
                f"{mask}: it and its image have {masks.channels} volumes each, which may be times "
                "or channels. For times, set both headers' intent to 'time series'. For channels, "
                "save one volume of labels."
            )
