"""Gathers the shards of objects that a model has labelled in pieces.

Shards lie close together, and are less like ellipses than whole objects are. Blurred, they show
the object that they belong to. Small objects that are well formed stay apart, however dense.
"""

import numpy as np
from scipy import ndimage

from jcseg_jax.objects.ellipses import areas_and_misfits
from jcseg_jax.objects.matching import overlaps_of
from jcseg_jax.objects.numbering import connected_parts
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.objects.splitting import split

_BLURS = (0.25, 0.5, 1.0)  # in a typical object's radii
_LEAST_COVER = 0.3  # of a blurred object by its shards
_WELL_FORMED, _TELLING_SHARE, _MOST_GROWTH = 0.04, 0.3, 1.5


def gathered(numbers: np.ndarray, splitting: Splitting) -> np.ndarray:
    """The same pixels, with one number for all shards of an object."""
    if splitting.shard_misfit is None:
        return numbers
    areas, misfits = areas_and_misfits(numbers)
    is_ragged, owners = misfits > splitting.shard_misfit * areas, np.arange(len(areas))
    most = _largest_whole(areas, misfits)
    for blur in np.multiply(_BLURS, splitting.radius) if is_ragged.any() else ():
        cover = ndimage.gaussian_filter(np.float32(numbers > 0), blur)
        blots = connected_parts(cover > _LEAST_COVER, 0)
        blots = connected_parts(np.isin(blots, blots[is_ragged[numbers]]) & (blots > 0), 0)
        coarser = splitting.changed(smoothing=splitting.smoothing + blur / 2)
        homes = _homes(numbers, split(blots, coarser))
        totals = np.bincount(homes, areas)
        is_shattered = np.bincount(homes, misfits) > splitting.shard_misfit * totals
        is_shattered &= totals <= most
        is_shard = is_shattered[homes] & (homes > 0) & (np.bincount(homes)[homes] > 1)
        owners = np.where(is_shard, owners.max() + homes, owners)
    return owners.astype(np.int32)[numbers]


def _largest_whole(areas: np.ndarray, misfits: np.ndarray) -> float:
    """Where much of an image's area is in well-formed objects, a far larger whole is a crowd."""
    formed = areas[misfits < _WELL_FORMED * areas]
    if formed.sum() <= _TELLING_SHARE * areas.sum():
        return np.inf
    return _MOST_GROWTH * float(np.quantile(formed, 0.5, weights=formed, method="inverted_cdf"))


def _homes(numbers: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """For each number, the whole that has most of its pixels, or 0."""
    overlaps, homes = overlaps_of(numbers, wholes * (numbers > 0)), np.zeros(numbers.max() + 1, int)
    order = np.argsort(overlaps.pixels, kind="stable")
    homes[overlaps.true[order]] = overlaps.found[order]
    return homes
