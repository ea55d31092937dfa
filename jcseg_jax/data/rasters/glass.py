"""Where a bright-field slide is empty.

Glass is told by having no detail, and not by its brightness alone, which fat and pale tissue
share. On a dark slide, a faint signal cannot be told from none, so nothing is glass there. Nor
is it without a light microscope's pixel size, since a photo's sky looks like glass.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.pyramids import Pyramid
from jcseg_jax.data.rasters.window import Window, even_windows

# Detail is sought in cells so small that they show a fat cell's wall. No fat cell fills a square.
_CELL_METRES, _SQUARE_METRES = 5e-6, 200e-6
_FINEST_METRES = 0.05e-6  # Finer pixels are an electron microscope's.
_BLOCK, _MOST_BLOCKS = 4, 4_000_000  # The outline follows blocks of so many cells a side.
_CELLS_AT_ONCE = 2048  # a side
# In levels of 8 bits: the noise of glass, and how dim and how tinted it may be.
_NOISE, _DIMMEST, _TINT = 8, 200, 12
_DUST_BLOCKS = 4
_WHITE = 250  # Scanners fill what they have not scanned with white or with black.
_MOST_STAINED = 32  # Half of a bright field lets more than this through in every colour.


class Glass(NamedTuple):
    blocks: np.ndarray  # bool
    side: int  # of a block, in pixels of the full resolution

    def within(self, window: Window, downsample: int) -> np.ndarray:
        """At the centre of each of the window's cells."""
        rows, columns = (
            (2 * start + window.step * (2 * np.arange(count) + 1)) * downsample // (2 * self.side)
            for start, count in zip(window[:2], window.shape, strict=True)
        )
        return self.blocks.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")


@lru_cache(maxsize=32)
def glass_of(pyramid: Pyramid, size: PixelSize | None) -> Glass | None:
    """None unless its finest pixels' `size` is microscopic, and it is bright, in 8-bit colours."""
    metres = max(size.metres) if size and size.metres else math.inf
    is_colour = not pyramid.is_paged and pyramid.channels in (3, 4)
    is_microscopic = _FINEST_METRES <= metres <= _CELL_METRES
    if not (is_microscopic and is_colour and pyramid.page.dtype == np.uint8):
        return None
    cell = 2 ** math.floor(math.log2(_CELL_METRES / metres))
    # A large slide gets larger blocks, and never larger cells, in which fat would be glass.
    smallest = 2 ** math.ceil(math.log(math.prod(pyramid.shape) / _MOST_BLOCKS, 4))
    side = max(cell * _BLOCK, smallest)
    low, high = _extremes(pyramid, cell, side)
    brightness = high.max(axis=0)
    if not (brightness > _NOISE).any() or np.median(brightness[brightness > _NOISE]) < 128:
        return None
    square = max(3, round(_SQUARE_METRES / (metres * side)) | 1)
    return Glass(_empty_blocks(low, high, square), side)


def _empty_blocks(low: np.ndarray, high: np.ndarray, square: int) -> np.ndarray:
    """Every square without detail, and what is as clear and open to one."""
    widened, lowest = scipy.ndimage.maximum_filter, scipy.ndimage.minimum_filter
    floor, ceiling = lowest(low, (1, square, square)), widened(high, (1, square, square))
    darkest = floor.min(axis=0)
    white, black = darkest >= _WHITE, ceiling.max(axis=0) <= _NOISE
    grey = ((ceiling - floor).max(axis=0) <= _NOISE) & (darkest >= _DIMMEST) & ~white
    grey &= np.ptp(ceiling, axis=0) <= _TINT
    # What was not scanned is open to the edge, unlike a piece of metal within the tissue.
    black = scipy.ndimage.binary_propagation(np.zeros_like(black), None, black, border_value=1)
    if grey.any():  # Mucus may be as even as glass, but it takes some light.
        grey &= darkest >= np.quantile(darkest[grey], 0.9) - _NOISE
    elif np.median(low.min(axis=0)[high.max(axis=0) > _NOISE]) <= _MOST_STAINED:
        black[:] = False  # It is the ground of a bright fluorescence.
    if not (is_glass := grey | white).any():
        return np.asarray(widened(black, square))
    nearby = lowest(np.where(is_glass, floor, 255), (1, 3 * square, 3 * square))
    usual = np.median(floor[:, is_glass], axis=1).astype(np.uint8)[:, None, None]
    nearby = np.where(widened(is_glass, 3 * square), nearby, usual)
    is_clear = _is_clear(nearby.astype(np.int16) - low)
    grey, unscanned = widened(grey, square), widened(white | black, square)
    seam = widened(grey, 5) & widened(unscanned, 5)
    # No square fits between specks of dust, or into the bays of a ragged edge. Pale tissue has
    # narrow gaps, so only wide ones are followed far.
    is_wide = widened(lowest(is_clear, square // 2 | 1), square // 2 | 1)
    empty = scipy.ndimage.binary_propagation(grey | unscanned | seam, None, is_wide)
    return np.asarray(scipy.ndimage.binary_dilation(empty, None, square, is_clear))


def _is_clear(absorbed: np.ndarray) -> np.ndarray:
    """Or only dusty. A speck of dust takes as much of each colour, whereas a cell is stained."""
    specks = scipy.ndimage.label((absorbed > _NOISE // 2).any(axis=0), np.ones((3, 3)))[0]
    is_dust = np.bincount(specks.ravel()) <= _DUST_BLOCKS
    is_dust[specks[np.ptp(absorbed, axis=0) > _TINT]] = False
    return np.asarray((specks == 0) | is_dust[specks])


def _extremes(pyramid: Pyramid, cell: int, side: int) -> np.ndarray:
    """(2, 3, rows, columns): each block's darkest and brightest cell in each colour."""
    rows, columns = (-(-length // side) for length in pyramid.shape)
    extremes, block = np.empty((2, 3, rows, columns), np.uint8), side // cell
    for window in even_windows((rows, columns), math.ceil(_CELLS_AT_ONCE / block)):
        cells = pyramid.read(Window(*(block * count for count in window[:4])), cell)
        blocks = cells[..., :3].reshape(window.rows, block, window.columns, block, 3)
        blocks = blocks.transpose(1, 3, 4, 0, 2).reshape(block**2, 3, *window.shape)
        extremes[:, :, *window.slices()] = blocks.min(axis=0), blocks.max(axis=0)
    return extremes
