"""Finds the splitting that best turns predicted labels into the numbered objects of masks."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from jcseg_jax.objects.cleaning import are_specks
from jcseg_jax.objects.matching import object_metrics, overlaps_of
from jcseg_jax.objects.numbering import connected_parts
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.objects.splitting import basins_of

_SMOOTHINGS = (0.06, 0.1, 0.16, 0.24)  # in a typical object's radii
_PROMINENCES = (0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.7, 100.0)
_AREAS = (0, 0.02, 0.04, 0.07, 0.11, 0.17, 0.26)  # in a typical object's
_SPECK_AREAS = (0.5, 0.25, 0.12, 0)
_MOST_LOST = 0.04  # The share of the true objects that may pass for specks.
# Ellipses guard against flaws that the labels of learned images seldom have.
_ELLIPSES_HEAD_START = 0.05


def learn_splitting(pairs: Iterable[tuple[np.ndarray, np.ndarray]], area: float) -> Splitting:
    """From each image's predicted labels and true numbers, and a typical object's area."""
    smoothings = [round(share * np.sqrt(area / np.pi), 2) for share in _SMOOTHINGS]
    min_areas = [round(share * area) for share in _AREAS]

    def tried(pair: tuple[np.ndarray, np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        (labels, true), counts = pair, []
        for smoothing in smoothings:
            basins = basins_of(connected_parts(labels, 0), smoothing)
            overlaps = overlaps_of(true, basins.numbers)
            for prominence, min_area in product(_PROMINENCES, min_areas):
                for groups in basins.groups(prominence, min_area):
                    kept = groups * (np.bincount(groups, basins.areas)[groups] >= min_area)
                    counts.append(overlaps._replace(found=kept[overlaps.found]).counts())
        return counts, np.unique(true[true > 0], return_counts=True)[1]

    counts, true_areas = zip(*map(tried, pairs), strict=True)
    quality = [
        found["f1"] - found["count_error"]
        for found in map(object_metrics, np.swapaxes(counts, 0, 1))
    ]
    # A setting's neighbours count too, or a few images would decide among so many.
    grid = np.reshape(quality, (len(smoothings), len(_PROMINENCES), len(min_areas), 2))
    grid = gaussian_filter(grid, 0.7, axes=(0, 1, 2)) + np.array([0, _ELLIPSES_HEAD_START])
    smoothing, prominence, min_area, elliptic = np.unravel_index(grid.argmax(), grid.shape)
    return Splitting(
        smoothing=smoothings[smoothing],
        prominence=_PROMINENCES[prominence],
        min_area=min_areas[min_area],
        speck_area=_speck_area(true_areas, area, min_areas[min_area]),
        elliptic=bool(elliptic),
    )


def _speck_area(true_areas: Sequence[np.ndarray], typical: float, min_area: int) -> int:
    """From the masks alone, since a model leaves few specks in the images that it has learned."""

    def lost(speck_area: int) -> float:
        flags = [are_specks(areas, speck_area) & (areas >= min_area) for areas in true_areas]
        return np.concatenate(flags).mean()

    choices = (round(share * typical) for share in _SPECK_AREAS)
    return next(choice for choice in choices if lost(choice) <= _MOST_LOST)
