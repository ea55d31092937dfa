"""An array whose axes are named, as a stack."""

from typing import Any

import numpy as np

from jcseg_jax.data.rasters.raster import Raster, raster_of_array
from jcseg_jax.data.rasters.stacks import Stack
from jcseg_jax.errors import InputError

NAMING = (
    "Name its axes, as in axes='ZYX' for a stack, 'CYX' for channels first or 'YXC' for channels "
    "last. T is time."
)


class ArrayStack(Stack):
    """Without an axis of slices, it has one slice and no `sizes`."""

    def __init__(self, array: Any, axes: Any, source: str = "The image") -> None:
        self._array = array if hasattr(array, "shape") else np.asarray(array)
        shape, letters = tuple(self._array.shape), str(axes).upper().replace("S", "C")
        if not {*"YX"} <= {*letters} <= {*"TZCYX"} or not len({*letters}) == len(letters):
            raise InputError(f"axes: expected Y and X, and any of T, Z and C; got {axes!r}.")
        if len(letters) != len(shape) or 0 in shape:
            raise InputError(f"{source}: has the shape {shape}, which does not fit axes={axes!r}.")
        self._letters, self.axes = letters, "".join(own for own in letters if own in "TZ")
        self.sizes = tuple(shape[letters.index(own)] for own in self.axes)
        self.channels = shape[letters.index("C")] if "C" in letters else 1

    def __getitem__(self, index: int) -> Raster:
        return self.read(index)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        places = dict(zip(self.axes, np.unravel_index(index, self.sizes or 1), strict=False))
        key = tuple(int(places[own]) if own in places else slice(None) for own in self._letters)
        rest = [own for own in self._letters if own not in places]
        order = [rest.index(own) for own in "YXC" if own in rest]
        return raster_of_array(np.asanyarray(self._array[key]).transpose(order))
