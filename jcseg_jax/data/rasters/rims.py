"""Follows glass from the blocks that surely hold it up to the tissue's edge.

A model learns nothing of glass, so it would give any rim that is left an arbitrary class.
"""

import numpy as np
import scipy

TINT = 12  # In levels of 8 bits: how much more of one colour something grey may take.
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # JPEG smears colours far more than this.
JPEG_BLOCK = 8  # Its ripples stay within so many pixels of the edge that causes them.
_NOISE, _STAINED = 3, 32  # Glass takes less light than the one, and never as much as the other.
_RIPPLE, _MOST_RIPPLE = 1 / 16, 6  # once smoothed: as a share of the edge's contrast, and at most
_BLACK, _SPECK_PIXELS = 24, 256
_AROUND = np.ones((3, 3), bool)


def with_rims(
    colours: np.ndarray, glass_colours: np.ndarray, is_empty: np.ndarray, reach: int
) -> np.ndarray:
    """Marks what is clear and open to a pixel that `is_empty`, within `reach` steps."""
    widened, grown = scipy.ndimage.maximum_filter, scipy.ndimage.binary_dilation
    absorbed = glass_colours.astype(np.float32) - colours
    is_black = colours.max(axis=2) <= _BLACK
    absorbed[grown(is_empty & is_black, None, reach, is_black)] = 0  # It was not scanned.
    darkness = absorbed @ LUMA
    # In a mean, the ripples cancel out, and the narrow gaps of pale tissue close.
    smooth = scipy.ndimage.uniform_filter(darkness, 3)
    ripple = (_RIPPLE * widened(smooth, 2 * JPEG_BLOCK + 1)).clip(_NOISE, _MOST_RIPPLE)
    is_glass = grown(is_empty, None, reach, smooth <= ripple)
    # The mean has also widened the tissue, by a pixel beyond those that it only partly covers.
    faint = (widened(darkness, 5) / 3).clip(ripple, _STAINED)
    is_glass = grown(is_glass, _AROUND, 2, darkness <= faint)
    # What is left of dust and of ripples is small and, unlike a lone cell, not stained.
    pieces = scipy.ndimage.label(~is_glass, _AROUND)[0]
    is_speck = np.bincount(pieces.ravel()) <= _SPECK_PIXELS
    is_speck[pieces[(darkness > _STAINED) & (np.ptp(absorbed, axis=2) > TINT)]] = False
    return np.asarray(is_glass | is_speck[pieces])
