"""A decoded picture, before its numbers are given a meaning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from PIL import Image, UnidentifiedImageError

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
    is_map: bool = False  # A map's alpha marks no-data.
    is_array: bool = False  # An array's alpha is only a guess.

    @property
    def bands(self) -> int:
        return self.values.shape[2] - self.has_alpha

    def crop(self, places: tuple[slice, slice]) -> Self:
        missing = None if self.missing is None else self.missing[places]
        return replace(self, values=self.values[places], missing=missing)


def raster_of_array(array: np.ndarray) -> Raster:
    """Of (H, W) or (H, W, channels). A masked array's pixel is missing if all its bands are."""
    mask: Any = np.ma.getmask(array)
    missing = None if mask is np.ma.nomask else np.logical_and.reduce(np.atleast_3d(mask), 2)
    return Raster(np.atleast_3d(np.asarray(array)), missing=missing)


def check_size(source: object, height: int, width: int, most: int = MAX_PIXELS) -> None:
    if not 0 < height * width <= most:
        raise InputError(
            f"{source}: is {width}x{height}, and must have from 1 to {most:,} pixels. Shrink or "
            "tile it."
            + " A map may be larger in `jcseg predict`, and with data.format: geo."
            * (most == MAX_PIXELS < height * width)
        )


@contextmanager
def decoding(source: object, kind: str = "an image") -> Iterator[None]:
    """Any failure inside the block becomes an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{source}: has over {MAX_PIXELS:,} pixels. Shrink or tile it.") from None
    except Exception as error:  # Decoders raise many types for a damaged file.
        unknown = isinstance(error, UnidentifiedImageError)
        cause = "its type is unknown" if unknown else getattr(error, "strerror", None) or error
        raise InputError(
            f"{source}: cannot be read as {kind} ({cause}). Replace it or remove it."
        ) from None


def grey_ramp(top: int) -> np.ndarray:
    """The palette in which a viewer shows the numbers from 0 to `top`."""
    return np.linspace(0, 255, top + 1).round().astype(np.uint8)[:, None].repeat(3, axis=1)


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """A view of the stored values as a viewer shows them."""
    swap, down, across = _TURNS.get(orientation, (False, 1, 1))
    return (values.swapaxes(0, 1) if swap else values)[::down, ::across]
