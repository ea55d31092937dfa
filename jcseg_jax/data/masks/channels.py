"""The places in a mask's channels where tools put the labels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.masks.stored import StoredMask, as_codes

CHANNELS = ("the red channel", "the green channel", "the blue channel")
ALPHA = "the alpha channel"
VOC_COLOURS = "PASCAL VOC's colours"
_PHOTO_COLOURS = 32


class View(NamedTuple):
    codes: list[Code]  # for each distinct pixel
    source: str | None = None  # where they are from, unless it is the obvious place


def voc_colour(index: int) -> tuple[int, int, int]:
    """An index's bits are dealt to red, green and blue in turn, from the highest bit down."""
    red, green, blue = (
        sum((index >> (3 * turn + channel) & 1) << (7 - turn) for turn in range(3))
        for channel in range(3)
    )
    return red, green, blue


_VOC_INDICES: dict[tuple[int, ...], int] = {voc_colour(index): index for index in range(256)}


def one_hot(mask: StoredMask) -> np.ndarray | None:
    """For each distinct pixel, its one channel that is set, or -1; None for other arrays."""
    pixels = mask.pixels
    if not mask.is_array or pixels.shape[1] < 2 or (pixels != 0).sum(axis=1).max() != 1:
        return None
    if set(np.unique(pixels).tolist()) not in ({0, 1}, {0, 255}):
        return None
    return np.where(pixels.any(axis=1), pixels.argmax(axis=1), -1)


def only_alpha_varies(mask: StoredMask) -> bool:
    return mask.has_alpha and len(mask.pixels) > 1 and bool((mask.colours == mask.colours[0]).all())


def is_cut_out(mask: StoredMask) -> bool:
    """A photo, or black strokes, on a transparent ground."""
    if not mask.has_alpha or (mask.pixels[:, -1] == mask.pixels[0, -1]).all():
        return False
    visible = mask.colours[mask.pixels[:, -1] > 0]
    return not visible.any() or len(np.unique(visible, axis=0)) > _PHOTO_COLOURS


def alpha_view(mask: StoredMask) -> View:
    return View(as_codes(mask.pixels[:, -1]), ALPHA)


def plain_views(pixels: np.ndarray) -> Iterator[View]:
    yield View(as_codes(pixels))
    if is_widened(pixels):
        yield View(as_codes(pixels >> 8))


def is_widened(pixels: np.ndarray) -> bool:
    """Editors turn 8 bits into 16 with a factor of 256 or 257."""
    return 255 < pixels.max() < 1 << 16 and not ((pixels % 257).any() and (pixels % 256).any())


def index_views(colours: np.ndarray) -> Iterator[View]:
    """Ways in which RGB pixels may hold class indices."""
    if colours.shape[1] != 3:
        return
    if all(colour in _VOC_INDICES for colour in map(tuple, colours.tolist())):
        yield View([_VOC_INDICES[tuple(colour)] for colour in colours.tolist()], VOC_COLOURS)
    if len(used := np.flatnonzero(colours.any(axis=0))) == 1:
        yield View(as_codes(colours[:, used[0]]), CHANNELS[used[0]])
