"""Where a bright-field slide is empty.

Glass is told by having no detail, and not by its brightness alone, which fat and pale tissue
share. On a dark slide, a faint signal cannot be told from none, so nothing is glass there.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from jcseg_jax.data.rasters.pyramids import Pyramid
from jcseg_jax.data.rasters.window import Window, even_windows

# Detail is sought in cells that still show a fat cell's wall. No fat cell fills a square.
_CELL_METRES, _SQUARE_METRES, _FINEST_METRES = 4e-6, 200e-6, 0.25e-6
_BLOCK, _MOST_BLOCKS = 4, 4_000_000  # The outline follows blocks of so many cells a side.
# In levels of 8 bits: the noise of glass, and how dim and how tinted it may be.
_NOISE, _DIMMEST, _TINT = 8, 200, 12
_DUST_BLOCKS = 4
_WHITE = 250  # Scanners fill what they have not scanned with white or with black.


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
def glass_of(pyramid: Pyramid) -> Glass | None:
    """None unless the slide is in colours of 8 bits, and bright."""
    page, size = pyramid.page, pyramid.description.pixel_size
    if pyramid.is_paged or pyramid.channels not in (3, 4) or page.dtype != np.uint8:
        return None
    metres = max(size.metres) if size and size.metres else _FINEST_METRES
    fewest = math.ceil(math.log(math.prod(pyramid.shape) / _BLOCK**2 / _MOST_BLOCKS, 4))
    cell = 2 ** max(0, round(math.log2(_CELL_METRES / metres)), fewest)
    low, high = _extremes(pyramid, cell)
    brightness = high.max(axis=0)
    if not (brightness > _NOISE).any() or np.median(brightness[brightness > _NOISE]) < 128:
        return None
    square = max(3, round(_SQUARE_METRES / (metres * cell * _BLOCK)) | 1)
    return Glass(_empty_blocks(low, high, square), cell * _BLOCK)


def _empty_blocks(low: np.ndarray, high: np.ndarray, square: int) -> np.ndarray:
    """Every square without detail, and what is as clear and open to one."""
    widened, lowest = scipy.ndimage.maximum_filter, scipy.ndimage.minimum_filter
    floor, ceiling = lowest(low, (1, square, square)), widened(high, (1, square, square))
    darkest = floor.min(axis=0)
    white, black = darkest >= _WHITE, ceiling.max(axis=0) <= _NOISE
    grey = ((ceiling - floor).max(axis=0) <= _NOISE) & (darkest >= _DIMMEST) & ~white
    grey &= np.ptp(ceiling, axis=0) <= _TINT
    if grey.any():  # Mucus may be as even as glass, but it takes some light.
        grey &= darkest >= np.quantile(darkest[grey], 0.9) - _NOISE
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


def _extremes(pyramid: Pyramid, cell: int) -> np.ndarray:
    """(2, 3, rows, columns): each block's darkest and brightest cell in each colour."""
    rows, columns = (-(-side // (cell * _BLOCK)) for side in pyramid.shape)
    extremes = np.empty((2, 3, rows, columns), np.uint8)
    for window in even_windows((rows, columns), 512):
        cells = pyramid.read(Window(*(_BLOCK * count for count in window[:4])), cell)
        blocks = cells[..., :3].reshape(window.rows, _BLOCK, window.columns, _BLOCK, 3)
        blocks = blocks.transpose(1, 3, 4, 0, 2).reshape(_BLOCK**2, 3, *window.shape)
        extremes[:, :, *window.slices()] = blocks.min(axis=0), blocks.max(axis=0)
    return extremes
