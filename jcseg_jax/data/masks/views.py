"""From a mask's stored pixels to its classes.

Tools put labels in many places: grey values, colours, a palette, one channel, the transparency.
Each is a view of the mask, and the first in which every pixel has a meaning is taken.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.classes import background_of
from jcseg_jax.data.colours import voc_colour
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.predictions import predicted_codes
from jcseg_jax.data.masks.stored import ARRAY_TYPES, StoredMask, as_codes, is_grey
from jcseg_jax.data.rasters.raster import grey_ramp
from jcseg_jax.errors import InputError

CHANNELS = ("the red channel", "the green channel", "the blue channel")
ALPHA = "the alpha channel"
VOC_COLOURS = "PASCAL VOC's colours"
PREDICTED = "the colours of `jcseg predict`"
STAND_INS = "their indices where the palette's colours belong to no class"
_VOC_INDICES: dict[Code, int] = {voc_colour(index): index for index in range(256)}
_PHOTO_COLOURS = 32


class View(NamedTuple):
    codes: list[Code]  # for each distinct pixel; none in a one-hot mask
    meanings: list[int | None]  # None where a code has none
    place: str = ""  # where the codes are from, unless that is obvious


def view_of(mask: StoredMask, legend: Legend, in_alpha: bool = False) -> View:
    """The first view in which all pixels have a meaning, or else the plainest.

    `in_alpha` says that the labels are in the transparency, where the mask alone cannot tell.
    """
    if not mask.counts.any():
        return View([], [VOID])
    if meanings := _one_hot_meanings(mask, legend):
        return View([], [*meanings], "their one-hot channels")
    if mask.paged or mask.colours.shape[1] not in (1, 3):
        raise InputError(
            f"{mask.source}: has {mask.pixels.shape[1]} {'pages' if mask.paged else 'channels'}, "
            f"which are not one-hot for {len(legend.channels)} classes. Save one mask of shape "
            "(H, W) for each image, and each slice of a stack as its own file."
        )
    candidates = _candidates(mask, legend, in_alpha or is_in_alpha(mask, legend))
    views = [View(codes, legend.lookup(codes), place) for codes, place in candidates]
    return next((view for view in views if None not in view.meanings), views[0])


def _candidates(
    mask: StoredMask, legend: Legend, in_alpha: bool
) -> Iterator[tuple[list[Code], str]]:
    """Each view's codes and place, the plainest first."""
    colours, alpha = mask.colours, mask.pixels[:, -1:]
    if predicted := predicted_codes(mask, legend):
        yield predicted, PREDICTED
    elif mask.palette is not None:
        yield _palette_codes(mask.pixels[:, 0], mask.palette, legend)
    elif legend.by_colour:
        # Tools leave any colour under full transparency, and here it would hide the outline.
        yield from _in_either_depth(colours * ~(only_alpha_varies(mask) & (alpha == 0)))
    elif in_alpha:
        yield from _in_either_depth(alpha, ALPHA)
    else:
        yield from _in_either_depth(colours)
        if all(colour in _VOC_INDICES for colour in as_codes(colours)):
            yield [_VOC_INDICES[colour] for colour in as_codes(colours)], VOC_COLOURS
        if colours.shape[1] == 3 and len(used := np.flatnonzero(colours.any(axis=0))) == 1:
            yield as_codes(colours[:, used[0]]), CHANNELS[used[0]]
        has_clear_ground = mask.has_alpha and legend.may_be_binary and not alpha.all()
        if has_clear_ground and len(np.unique(colours[alpha[:, 0] > 0], axis=0)) == 1:
            yield as_codes(alpha), ALPHA


def _in_either_depth(pixels: np.ndarray, place: str = "") -> Iterator[tuple[list[Code], str]]:
    yield as_codes(pixels), place
    if is_widened(pixels):
        yield as_codes(pixels >> 8), place


def is_widened(pixels: np.ndarray) -> bool:
    """Editors turn 8 bits into 16 with a factor of 256 or 257."""
    return 255 < pixels.max() < 1 << 16 and not ((pixels % 257).any() and (pixels % 256).any())


def _palette_codes(
    indices: np.ndarray, palette: np.ndarray, legend: Legend
) -> tuple[list[Code], str]:
    """A palette file's indices or its colours, whichever are the labels."""
    numbers, colours = as_codes(indices), as_codes(palette[indices])
    if legend.by_colour:
        # An index stands in for an unknown colour only if it has a meaning.
        codes = [
            number if colour not in legend.meanings and number in legend.meanings else colour
            for number, colour in zip(numbers, colours, strict=True)
        ]
        return codes, "" if codes == colours else STAND_INS
    by_index, by_grey = legend.lookup(numbers), legend.lookup(colours)
    if by_index == by_grey or None in by_grey or not is_grey(palette[indices]):
        return numbers, ""
    greys = palette[indices, 0].astype(int)
    if None in by_index:
        return as_codes(greys), ""
    # Both readings fit. A palette that is only for show has other colours, or gets brighter.
    if not is_grey(palette) or np.array_equal(palette, grey_ramp(len(palette) - 1)):
        return numbers, ""
    if None in legend.lookup(as_codes(palette)) and (np.diff(greys) >= 0).all():
        return numbers, ""
    return as_codes(greys), "their palette's greys, which differ from its indices"


def one_hot(mask: StoredMask) -> np.ndarray | None:
    """For each distinct pixel, its one channel that is set, or -1; None for other masks."""
    pixels = mask.pixels
    is_array = Path(mask.source).suffix.lower() in (*ARRAY_TYPES, ".tif", ".tiff")
    if not is_array or pixels.shape[1] < 2 or (pixels != 0).sum(axis=1).max() != 1:
        return None
    if set(np.unique(pixels).tolist()) not in ({0, 1}, {0, 255}):
        return None
    return np.where(pixels.any(axis=1), pixels.argmax(axis=1), -1)


def _one_hot_meanings(mask: StoredMask, legend: Legend) -> list[int] | None:
    hot, order, count = one_hot(mask), legend.channels, mask.pixels.shape[1]
    if hot is None or (legend.by_colour and count in (3, 4) and mask.pixels.max() > 1):
        return None
    if count == len(order) - 1 and order[0] == background_of(legend.classes):
        return [order[channel + 1] for channel in hot]
    # Black with pure colours, or with one channel of ones, is more likely a picture.
    has_black = count == 3 and not mask.paged and hot.min() < 0
    if count != len(order) or (has_black and (len(hot) == 2 or mask.pixels.max() > 1)):
        return None
    return [order[channel] if channel >= 0 else VOID for channel in hot]


def is_in_alpha(mask: StoredMask, legend: Legend) -> bool:
    if only_alpha_varies(mask):
        return True
    if not is_cut_out(mask):
        return False
    # Transparency may also just show which pixels are void.
    meanings = legend.lookup(as_codes(mask.colours))
    return None in meanings or (legend.may_be_binary and VOID not in meanings)


def only_alpha_varies(mask: StoredMask) -> bool:
    return mask.has_alpha and len(mask.pixels) > 1 and bool((mask.colours == mask.colours[0]).all())


def is_cut_out(mask: StoredMask) -> bool:
    """A photo, or black strokes, on a transparent ground."""
    if not mask.has_alpha or (mask.pixels[:, -1] == mask.pixels[0, -1]).all():
        return False
    visible = mask.colours[mask.pixels[:, -1] > 0]
    return not visible.any() or len(np.unique(visible, axis=0)) > _PHOTO_COLOURS
