"""A decoded picture, before its numbers are given a meaning."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from PIL import Image, UnidentifiedImageError

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.window import Window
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
COLOURS = ("red", "green", "blue")


class Description(NamedTuple):
    """What a file says of its pixels. `Raster` has the same fields."""

    band_names: tuple[str, ...] = ()
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    pixel_size: PixelSize | None = None


def described_by_gdal(
    names: Sequence[str | None],
    colours: Sequence[str],
    scales: Sequence[float],
    offsets: Sequence[float],
) -> Description:
    """From an entry for each band. Colours in an unusual order stand in for names."""
    colours = [colour.lower() if colour.lower() in COLOURS else "" for colour in colours]
    if not any(names) and {*COLOURS} <= {*colours} and (*colours[:3],) != COLOURS:
        names = colours
    return Description(tuple(name or "" for name in names), tuple(scales), tuple(offsets))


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
    is_imagej: bool = False  # Its lookup table is only how someone last looked at it.
    is_array: bool = False  # An array's alpha is only a guess.
    # Each of these three has an entry for every channel, or none at all.
    band_names: tuple[str, ...] = ()  # "" where unnamed
    scales: tuple[float, ...] = ()  # A stored value means `value * scale + offset`.
    offsets: tuple[float, ...] = ()
    is_levelled: bool = False  # Those scales are not the file's, and make a volume's white 1.
    pixel_size: PixelSize | None = None  # without a map's transform
    stored: np.ndarray | None = None  # the file's numbers, where a lookup table only shows them

    @property
    def bands(self) -> int:
        return self.values.shape[2] - self.has_alpha

    def crop(self, places: tuple[slice, slice]) -> Self:
        missing = None if self.missing is None else self.missing[places]
        stored = None if self.stored is None else self.stored[places]
        size = self.pixel_size and self.pixel_size.times(*(abs(cut.step or 1) for cut in places))
        return replace(
            self, values=self.values[places], missing=missing, pixel_size=size, stored=stored
        )

    def read(self, window: Window) -> Self:
        """As from a map's file."""
        return self.crop(window.slices())

    def as_shown(self, bits: int, is_inverted: bool) -> Self:
        """Stretches fewer than eight bits, and inverts a file in which white is zero."""
        values, top, missing = self.values, (1 << bits) - 1, self.missing
        if values.dtype.kind not in "bu" or not (is_inverted or 1 < top < 255):
            return self
        if is_inverted:
            grey = values[..., : self.bands]
            values = np.dstack([~grey if top == 1 else top - grey, values[..., self.bands :]])
        if self.no_data is not None:
            marked = (self.values == self.no_data).all(axis=2)
            missing = marked if missing is None else marked | missing
        values = grey_ramp(top)[values, 0] if 1 < top < 255 else values
        return replace(self, values=values, stored=self.values, missing=missing, no_data=None)

    def in_colours(self) -> "Raster":
        """Without a palette."""
        if self.palette is None:
            return self
        colours = np.pad(self.palette, [(0, 256 - len(self.palette)), (0, 0)])
        return Raster(colours[self.values[..., 0]], missing=self.missing)

    def as_stored(self) -> Self:
        """For measuring, which no lookup table may change."""
        if self.stored is None:
            return self
        return replace(self, values=self.stored, palette=None, stored=None)

    def described(self, description: Description, orientation: int = 1) -> Self:
        """Drops what says nothing, or does not fit the channels."""
        (names, scales, offsets, size), channels = description, self.values.shape[2]
        is_scaled = len(scales) == channels and ({*scales} != {1} or any(offsets))
        if size and _TURNS.get(orientation, (False,))[0]:
            size = size._replace(height=size.width, width=size.height)
        return replace(
            self,
            band_names=names if len(names) == channels and any(names) else (),
            scales=scales if is_scaled else (),
            offsets=offsets if is_scaled else (),
            pixel_size=size,
        )


def raster_of_array(array: np.ndarray) -> Raster:
    """Of (H, W) or (H, W, channels), which may be masked."""
    values, mask = np.atleast_3d(np.asarray(array)), np.atleast_3d(np.ma.getmask(array))
    if not mask.any():
        return Raster(values)
    missing = np.asarray(mask.all(axis=2))
    # A colour's mask may come from a no-data value that dark pixels have too.
    if (mask.any(axis=2) > missing).any() and (values.itemsize > 1 or values.shape[2] > 4):
        values = np.where(mask, np.nan, values.astype(np.result_type(values, np.float32)))
    return Raster(values, missing=missing)


def check_size(source: object, height: int, width: int, most: int = MAX_PIXELS) -> None:
    if not 0 < height * width <= most:
        raise InputError(
            f"{source}: is {width}x{height}, and must have from 1 to {most:,} pixels. Shrink or "
            "tile it."
            + " A map or a slide may be larger in `jcseg predict`, and with data.format: geo."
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


def is_ramp(palette: np.ndarray) -> bool:
    """Whether it shows intensities, and so has no step back in any colour."""
    steps = np.diff(palette.astype(int), axis=0)
    return len(palette) == 256 and bool((steps >= 0).all() or (steps <= 0).all())


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """A view of the stored values as a viewer shows them."""
    swap, down, across = _TURNS.get(orientation, (False, 1, 1))
    return (values.swapaxes(0, 1) if swap else values)[::down, ::across]
