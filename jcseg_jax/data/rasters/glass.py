"""Where a bright-field slide is empty.

Glass is told by having no detail, and not by its brightness alone, which fat and pale tissue
share. On a dark slide, a faint signal cannot be told from none, so nothing is glass there. Nor
is it without a light microscope's pixel size, since a photo's sky looks like glass.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np
import scipy

from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.pyramids import Pyramid
from jcseg_jax.data.rasters.rims import JPEG_BLOCK, LUMA, TINT, with_rims
from jcseg_jax.data.rasters.window import Window, even_windows

# Detail is sought in cells so small that they show a fat cell's wall. No fat cell fills a disc.
_CELL_METRES, _DISC_METRES = 5e-6, 200e-6
_FINEST_METRES = 0.05e-6  # Finer pixels are an electron microscope's.
_BLOCK, _MOST_BLOCKS = 4, 4_000_000  # It is first sought in blocks of so many cells a side.
_CELLS_AT_ONCE = 2048  # a side
_TILE, _CACHED_TILES = 512, 1024  # of the outline: a side in its pixels, and some rows of a slide
_RIM_CELLS = 48  # beyond the blocks. JPEG smears a colour over 16, and all along a narrow cleft.
# In levels of 8 bits: the noise of glass, and how dim it may be.
_NOISE, _DIMMEST = 8, 200
_RIPPLE = 1 / 5  # that JPEG leaves beside an edge, as a share of its contrast
_DUST_BLOCKS = 4
_WHITE = 250  # Scanners fill what they have not scanned with white or with black.
_MOST_STAINED = 32  # Half of a bright field lets more than this through in every colour.


class Glass:
    """Blocks of glass alone, from which the outline of the tissue is found on demand.

    It is found in pixels of half a cell, and from those in any finer ones that are read. It has
    tiles of its own, so it is the same whichever windows are read.
    """

    def __init__(
        self, pyramid: Pyramid, cell: int, side: int, blocks: np.ndarray, colours: np.ndarray
    ) -> None:
        self._pyramid, self._blocks, self._colours = pyramid, blocks, np.moveaxis(colours, 0, 2)
        # In pixels of the full resolution.
        self._side, self._coarsest, self._reach = side, max(1, cell // 2), side + _RIM_CELLS * cell

    def surely_within(self, window: Window, downsample: int) -> np.ndarray:
        """By the blocks alone, which reads nothing."""
        return self._of_blocks(self._blocks, window, downsample)

    def within(self, window: Window, downsample: int) -> np.ndarray:
        """At the centre of each cell. An overview is not worth the outline of a whole slide."""
        if window.step > 1:
            return self.surely_within(window, downsample)
        return self._of_tiles(min(downsample, self._coarsest), window, downsample)

    def tile(self, pixel: int, row: int, column: int) -> np.ndarray:
        """Packed marks of its glass, in pixels of that side."""
        tile, is_finer = Window(row * _TILE, column * _TILE, _TILE, _TILE), pixel < self._coarsest
        reach = (2 * self._coarsest if is_finer else self._reach) // pixel
        shape = -(-self._pyramid.shape[0] // pixel), -(-self._pyramid.shape[1] // pixel)
        around = tile.widened(reach + 2 * JPEG_BLOCK, reach + 2 * JPEG_BLOCK, shape)
        if is_finer:
            is_glass = self._of_tiles(self._coarsest, around, pixel)
        else:
            is_glass = self.surely_within(around, pixel)
        if is_glass.any() and not is_glass.all():
            colours = self._pyramid.read(around, pixel)[..., :3]
            glass_colours = self._of_blocks(self._colours, around, pixel)
            is_glass = with_rims(colours, glass_colours, is_glass, reach)
        return np.packbits(is_glass[tile.slices(around)], axis=1)

    def _of_blocks(self, blocks: np.ndarray, window: Window, downsample: int) -> np.ndarray:
        rows, columns = self._centres(window, downsample, self._side)
        return blocks.take(rows, axis=0).take(columns, axis=1)

    def _of_tiles(self, pixel: int, window: Window, downsample: int) -> np.ndarray:
        rows, columns = self._centres(window, downsample, pixel)
        is_glass = np.empty(window.shape, bool)
        for row, column in product(np.unique(rows // _TILE), np.unique(columns // _TILE)):
            down, across = rows // _TILE == row, columns // _TILE == column
            packed = _tile(self, pixel, int(row), int(column))[rows[down] % _TILE]
            marks = np.unpackbits(packed, axis=1)[:, columns[across] % _TILE]
            is_glass[np.ix_(down, across)] = marks
        return is_glass

    def _centres(self, window: Window, downsample: int, side: int) -> list[np.ndarray]:
        """The rows and the columns of the squares of that `side` that hold the cells' centres."""
        doubled = (
            (2 * start + window.step * (2 * np.arange(count) + 1)) * downsample
            for start, count in zip(window[:2], window.shape, strict=True)
        )
        ends = zip(doubled, self._pyramid.shape, strict=True)
        return [(places // 2).clip(max=length - 1) // side for places, length in ends]


_tile = lru_cache(_CACHED_TILES)(Glass.tile)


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
    disc = max(3, round(_DISC_METRES / (metres * side)) | 1)
    return Glass(pyramid, cell, side, *_empty_blocks(low, high, disc))


def _empty_blocks(low: np.ndarray, high: np.ndarray, disc: int) -> tuple[np.ndarray, np.ndarray]:
    """Every disc as clear as glass, and what is open to one. Also the glass's colour at each."""
    widened, lowest = scipy.ndimage.maximum_filter, scipy.ndimage.minimum_filter
    square = max(3, disc // 2 | 1)  # One without detail shows what glass looks like.
    floor, ceiling = lowest(low, (1, square, square)), widened(high, (1, square, square))
    darkest = floor.min(axis=0)
    white, black = darkest >= _WHITE, widened(high.max(axis=0), disc) <= _NOISE
    grey = ((ceiling - floor).max(axis=0) <= _NOISE) & (darkest >= _DIMMEST) & ~white
    grey &= np.ptp(ceiling, axis=0) <= TINT
    # What was not scanned is open to the edge, unlike a piece of metal within the tissue.
    black = scipy.ndimage.binary_propagation(np.zeros_like(black), None, black, border_value=1)
    if grey.any():  # Mucus may be as even as glass, but it takes some light.
        grey &= darkest >= np.quantile(darkest[grey], 0.9) - _NOISE
    elif np.median(low.min(axis=0)[high.max(axis=0) > _NOISE]) <= _MOST_STAINED:
        black[:] = False  # It is the ground of a bright fluorescence.
    black = widened(black, disc)
    if not (is_plain := grey | white).any():
        return black, np.full_like(low, 255)  # as white as light, for the outline
    colours = floor + (ceiling - floor) // 2
    usual = np.median(colours[:, is_plain], axis=1).astype(np.uint8)[:, None, None]
    colours = lowest(np.where(is_plain, colours, 255), (1, 3 * disc, 3 * disc))
    colours = np.where(widened(is_plain, 3 * disc), colours, usual)
    is_clear = _is_clear(absorbed := colours.astype(np.int16) - low)
    centres = is_clear & _disc_centres(is_clear | _is_ripple(absorbed), disc)
    seam = widened(centres & grey, disc + 4) & widened(black, 5)
    # No disc fits into the bays of a ragged edge. Pale tissue has narrow gaps, so only wide ones
    # are followed far.
    is_wide = widened(lowest(is_clear, disc // 2 | 1), disc // 2 | 1)
    empty = scipy.ndimage.binary_propagation(centres | black | seam, None, is_wide)
    return scipy.ndimage.binary_dilation(empty, None, disc, is_clear), colours


def _disc_centres(marks: np.ndarray, diameter: int) -> np.ndarray:
    """Of the discs that the marks fill, or lines at the scan's edge, which may be near tissue."""
    offsets = np.arange(diameter) - diameter // 2
    disc = np.hypot(offsets, offsets[:, None]) <= diameter / 2
    centres = scipy.ndimage.binary_erosion(marks, disc)
    for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        centres[edge] |= scipy.ndimage.minimum_filter(marks[edge], diameter)
    return np.asarray(centres)


def _is_ripple(absorbed: np.ndarray) -> np.ndarray:
    """Whether a block is no darker than JPEG makes glass beside the darkest thing near it."""
    darkness = np.tensordot(LUMA, absorbed, 1)
    contrast = scipy.ndimage.maximum_filter(darkness, 2 * JPEG_BLOCK // _BLOCK + 1)
    return np.asarray(darkness <= np.maximum(_NOISE // 2, _RIPPLE * contrast))


def _is_clear(absorbed: np.ndarray) -> np.ndarray:
    """Or only dusty. A speck of dust takes as much of each colour, whereas a cell is stained."""
    specks = scipy.ndimage.label((absorbed > _NOISE // 2).any(axis=0), np.ones((3, 3)))[0]
    is_dust = np.bincount(specks.ravel()) <= _DUST_BLOCKS
    is_dust[specks[np.ptp(absorbed, axis=0) > TINT]] = False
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
