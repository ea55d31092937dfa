"""What is left of found objects once a person's outlines lie on top of them."""

import numpy as np
from scipy import ndimage

from jcseg_jax.objects.numbering import connected_parts

_RIM = 0.5  # as a share of the depth of the drawn object that it lies around
_LEAST_DEPTH = 1.5  # in pixels. Outlines differ by so much at any size.
# A half disc that lies flat against an object touches it for four times its own depth.
_THINNER, _HUGGING = 0.8, 4


def beside(found: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The found objects' numbers without the drawn pixels, and without thin rims around those.

    What a found object has beyond the drawn ones may be an undrawn neighbour, which is as thick as
    they are. Or the model has merely put the edge elsewhere, which leaves a rim.
    """
    numbers, count = found * (drawn == 0), int(found.max())
    boxes = ndimage.find_objects(found)
    for number in np.setdiff1d(found[drawn > 0], 0):
        box = boxes[number - 1]
        inside = found[box] == number
        outlines, rest = drawn[box] * inside, inside & (drawn[box] == 0)
        depths = ndimage.maximum(_depth(outlines), outlines, np.setdiff1d(outlines, 0))
        # An undrawn speck beside a drawn lake may pass for its rim, but no neighbour of its like.
        reach = max(_LEAST_DEPTH, _RIM * min(depths))
        is_core = _depth(rest) > reach
        is_near = ndimage.distance_transform_edt(~is_core) <= 2 * reach if is_core.any() else False
        pieces = connected_parts(rest & is_near, 0)
        pieces *= np.isin(pieces, pieces[is_core])
        numbers[box][rest] = np.where(pieces, count + pieces, 0)[rest]
        count += pieces.max()
    return numbers * ~np.isin(numbers, _slivers(numbers, drawn))


def _slivers(numbers: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The objects that hug a drawn one: they are thinner, and lie along it far more than across."""
    nearest = ndimage.maximum_filter(drawn, footprint=ndimage.generate_binary_structure(2, 1))
    touches = (numbers > 0) & (nearest > 0)
    if not touches.any():
        return numbers[touches]
    pairs = numbers[touches], nearest[touches]
    (found, hugged), lengths = np.unique(pairs, return_counts=True, axis=1)
    depths = ndimage.maximum(_depth(numbers), numbers, found)
    is_thinner = depths < _THINNER * ndimage.maximum(_depth(drawn), drawn, hugged)
    return found[is_thinner & (lengths > _HUGGING * depths)]


def _depth(numbers: np.ndarray) -> np.ndarray:
    """Each pixel's distance from the edge of its object."""
    padded = np.pad(numbers.astype(np.int32), 1)
    is_inner = ndimage.minimum_filter(padded, 3) == ndimage.maximum_filter(padded, 3)
    return (ndimage.distance_transform_edt(is_inner & (padded > 0)) + (padded > 0))[1:-1, 1:-1]
