"""A decoded picture, before its numbers are given a meaning."""

from dataclasses import dataclass

import numpy as np

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.errors import InputError

# For each EXIF orientation: whether to swap the axes, then the steps down and across.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class Raster:
    values: np.ndarray  # (H, W, channels), upright
    has_alpha: bool = False  # in the last channel
    palette: np.ndarray | None = None  # (entries, 3), if the values are indices
    no_data: float | None = None
    missing: np.ndarray | None = None  # (H, W) bool, where a mask in the file says no data
    paged: bool = False  # each channel was a page of the file
    lossy: str | None = None  # the name of a compression that changes values

    @property
    def bands(self) -> int:
        return self.values.shape[2] - self.has_alpha


def check_size(source: object, height: int, width: int) -> None:
    if not 0 < height * width <= MAX_PIXELS:
        raise InputError(
            f"{source}: is {width}x{height}, and must have from 1 to {MAX_PIXELS:,} pixels. "
            "Shrink or tile it."
        )


def grey_ramp(top: int) -> np.ndarray:
    """The palette in which a viewer shows the numbers from 0 to `top`."""
    return np.linspace(0, 255, top + 1).round().astype(np.uint8)[:, None].repeat(3, axis=1)


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """A view of the stored values as a viewer shows them."""
    swap, down, across = _TURNS.get(orientation, (False, 1, 1))
    return (values.swapaxes(0, 1) if swap else values)[::down, ::across]
