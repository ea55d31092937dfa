"""How much a shape is like an ellipse or an ellipsoid, from moments that add up in a union."""

import math
from itertools import chain, combinations

import numpy as np
from scipy import ndimage

_HOLE_COST = 0.1  # A hole's pixel is likelier a flaw of the labels than a bay's is.


def moments_of(pieces: np.ndarray) -> np.ndarray:
    """(N, 2, terms), from number 1: of each piece, and of it with its share of the holes."""
    is_hole, filled = ndimage.binary_fill_holes(pieces) & (pieces == 0), pieces
    if is_hole.any():
        nearest = ndimage.distance_transform_edt(pieces == 0, None, False, True)
        filled = np.where(is_hole, pieces[*nearest], pieces)
    return np.stack([_moments(pieces), _moments(filled)], axis=1)


def misfit(moments: np.ndarray) -> float:
    """By how many pixels the ellipse of a shape's moments is larger. An ellipse's own is 0."""
    bare, filled = moments.tolist()
    excess = _excess if len(bare) == 6 else _excess_in_volume
    return min(excess(*bare), excess(*filled) + _HOLE_COST * (filled[0] - bare[0]))


def areas_and_misfits(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each number from 0, whose own are 0. Holes count in full."""
    moments = np.vstack([np.zeros(6), _moments(numbers)])
    return moments[:, 0], np.array([row[0] and _excess(*row) for row in moments.tolist()])


def _moments(pieces: np.ndarray) -> np.ndarray:
    owners = pieces[places := np.nonzero(pieces)]
    pairs = *zip(places, places, strict=True), *combinations(places, 2)
    terms = chain([None], places, (first * second for first, second in pairs))
    return np.transpose([np.bincount(owners, term)[1:] for term in terms])


def _excess(area: float, y: float, x: float, yy: float, xx: float, xy: float) -> float:
    y, x = y / area, x / area
    # A pixel is a square, with a variance of 1/12.
    variances = (yy / area - y * y + 1 / 12) * (xx / area - x * x + 1 / 12)
    return 4 * math.pi * math.sqrt(variances - (xy / area - x * y) ** 2) - area


def _excess_in_volume(volume: float, *sums: float) -> float:
    """A stretched ellipsoid is one too, so the voxels' shape does not matter."""
    z, y, x, zz, yy, xx, zy, zx, yx = np.divide(sums, volume)
    products = np.array([[zz, zy, zx], [zy, yy, yx], [zx, yx, xx]])
    covariance = products - np.outer((z, y, x), (z, y, x)) + np.eye(3) / 12
    return 4 / 3 * math.pi * math.sqrt(5**3 * np.linalg.det(covariance)) - volume
