"""Stacks over depth or time, whose axes are named and whose slices are read one at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Description, Raster, check_size, decoding, raster_of_array
from jcseg_jax.errors import InputError

NAMING = (
    "Name its axes, as in axes='ZYX' for a stack, 'CYX' for channels first or 'YXC' for channels "
    "last. T is time."
)


def planes_question(source: object, count: int) -> InputError:
    return InputError(
        f"{source}: are its {count} planes the slices of a stack, or channels such as RGB? "
        "tifffile saves both alike by default. Save it with its axes, as in tifffile.imwrite(path, "
        "array, photometric='minisblack', metadata={'axes': 'ZYX'}), or with 'CYX' for channels. "
        "A model that is trained with data.bands reads them as channels."
    )


class Stack(ABC):
    """Attributes:
    axes: The letters of the axes along which the slices lie, such as `TZ`.
    sizes: Their lengths.
    channels: Of each slice.
    doubtful_axis: The place in `axes` of one that may be depth or time, as the file does not say.
    unnamed_planes: How many planes a page has, if the file does not say what they are.
    step: The distance between neighbouring slices over depth, in the unit of their `pixel_size`.
        None where the file does not say.
    suffix: Of the file that its labels are written to.
    may_be_bands: Whether data.bands takes its slices for the bands of one image.
    """

    axes: str
    sizes: tuple[int, ...]
    channels: int
    doubtful_axis: int | None = None
    unnamed_planes = 0
    step: float | None = None
    suffix = ".tif"
    may_be_bands = False

    def __len__(self) -> int:
        return math.prod(self.sizes)

    def __iter__(self) -> Iterator[Raster]:
        return map(self.read, range(len(self)))

    @abstractmethod
    def read(self, index: int, as_labels: bool = False) -> Raster:
        """The slices are counted with the last axis running fastest."""

    def pixel_size(self, index: int) -> PixelSize | None:
        """Of that slice, as the file says."""
        return self.read(index).pixel_size

    def in_file_order(self, results: np.ndarray) -> np.ndarray:
        """From (*sizes, H, W, ...) to the axes in which the file's usual reader gives its image."""
        return results


class ArrayStack(Stack):
    """Without an axis of slices, it has one slice and no `sizes`."""

    def __init__(self, array: Any, axes: Any, source: str = "The image") -> None:
        self._array = array if hasattr(array, "shape") else np.asarray(array)
        shape, letters = tuple(self._array.shape), str(axes).upper().replace("S", "C")
        if not {*"YX"} <= {*letters} <= {*"TZCYX"} or not len({*letters}) == len(letters):
            raise InputError(f"axes: expected Y and X, and any of T, Z and C; got {axes!r}.")
        if len(letters) != len(shape) or 0 in shape:
            raise InputError(f"{source}: has the shape {shape}, which does not fit axes={axes!r}.")
        self._letters, self.axes = letters, "".join(axis for axis in letters if axis in "TZ")
        self.sizes = tuple(shape[letters.index(axis)] for axis in self.axes)
        self.channels = shape[letters.index("C")] if "C" in letters else 1

    def __getitem__(self, index: int) -> Raster:
        return self.read(index)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        places = dict(zip(self.axes, np.unravel_index(index, self.sizes or 1), strict=False))
        key = tuple(int(places[axis]) if axis in places else slice(None) for axis in self._letters)
        rest = [axis for axis in self._letters if axis not in places]
        order = [rest.index(axis) for axis in "YXC" if axis in rest]
        return raster_of_array(np.asanyarray(self._array[key]).transpose(order))


class LazyStack(ArrayStack):
    """Of a file that a library shows as an array. Axes of length one are left out."""

    def __init__(
        self, path: Path, array: Any, axes: str, description: Description, step: float | None
    ) -> None:
        lengths = dict(zip(axes, array.shape, strict=True))
        kept = "".join(axis for axis in axes if axis in "YX" or lengths[axis] > 1)
        if not {*kept} <= {*"TZYX", "C" if "C" in kept else "S"}:
            raise InputError(
                f"{path}: has the axes {kept}. Export it with some of T, C, Z, Y and X."
            )
        check_size(path, lengths["Y"], lengths["X"])
        array = array[tuple(slice(None) if axis in kept else 0 for axis in axes)]
        super().__init__(array, kept, str(path))
        self._path, self._description, self._is_paged = path, description, "C" in kept
        self.step = step

    def read(self, index: int, as_labels: bool = False) -> Raster:
        with decoding(self._path):
            raster = super().read(index)
        return replace(raster.described(self._description), paged=self._is_paged)
