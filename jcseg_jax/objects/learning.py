"""Finds the splitting that best turns predicted labels into the numbered objects of masks."""

import math
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from jcseg_jax.config.data import UNNUMBERED
from jcseg_jax.objects.cleaning import are_specks, cleaned
from jcseg_jax.objects.gathering import gathered
from jcseg_jax.objects.matching import object_metrics, overlaps_of
from jcseg_jax.objects.numbering import connected_parts
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.objects.splitting import basins_of, split

_SMOOTHINGS = (0.06, 0.1, 0.16, 0.24)  # in a typical object's radii
_PROMINENCES = (0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.7, 100.0)
_AREAS = (0, 0.02, 0.04, 0.07, 0.11, 0.17, 0.26)  # in a typical object's
_SPECK_AREAS = (0.5, 0.25, 0.12, 0)
_MOST_LOST = 0.04  # The share of the true objects that may pass for specks.
# Ellipses guard against flaws that the labels of learned images seldom have. Few objects tell
# little, so their chance variation is added to this.
_ELLIPSES_HEAD_START = 0.03
_SHARD_MISFITS, _MOST_HARM = (0.07, 0.1, 0.14, 0.2, 0.3, 0.5), 0.02


def learn_splitting(
    pairs: Iterable[tuple[np.ndarray, np.ndarray]], area: float, classes: tuple[int, ...] = ()
) -> Splitting:
    """From each image's predicted labels and true numbers, and a typical object's area.

    `classes` are those with objects, unless all but the first have all of theirs numbered.
    """
    radius = round(math.sqrt(area / np.pi), 2)
    smoothings = [round(share * radius, 2) for share in _SMOOTHINGS]
    min_areas = [round(share * area) for share in _AREAS]

    def tried(labels: np.ndarray, true: np.ndarray) -> list[np.ndarray]:
        counts, labels = [], (labels + 1) * np.isin(labels, classes) if classes else labels
        for smoothing in smoothings:
            basins = basins_of(connected_parts(labels, 0), smoothing)
            overlaps = overlaps_of(true, basins.numbers)
            for prominence, min_area in product(_PROMINENCES, min_areas):
                for groups in basins.groups(prominence, min_area):
                    large = groups * (np.bincount(groups, basins.areas)[groups] >= min_area)
                    counts.append(overlaps._replace(found=large[overlaps.found]).counts())
        return counts

    # Each pair is tried as it comes, so that a bar of progress tells the truth.
    kept, counts = zip(*((pair, tried(*pair)) for pair in pairs), strict=True)
    true_areas = [np.unique(true[true > 0], return_counts=True)[1] for _, true in kept]
    quality = [*map(_quality, np.swapaxes(counts, 0, 1))]
    # A setting's neighbours count too, or a few images would decide among so many.
    grid = np.reshape(quality, (len(smoothings), len(_PROMINENCES), len(min_areas), 2))
    # What nobody has outlined may be smaller than all that is, and losing it would cost nothing.
    shows_sizes = np.mean([UNNUMBERED in true for _, true in kept]) < 0.5
    grid = gaussian_filter(grid if shows_sizes else grid[:, :, :1], 0.7, axes=(0, 1, 2))
    grid[..., 1] += _ELLIPSES_HEAD_START + 0.5 / math.sqrt(sum(map(len, true_areas)))
    smoothing, prominence, min_area, elliptic = np.unravel_index(grid.argmax(), grid.shape)
    splitting = Splitting(
        smoothing=smoothings[smoothing],
        prominence=_PROMINENCES[prominence],
        min_area=min_areas[min_area],
        speck_area=_speck_area(true_areas, area, min_areas[min_area]) if shows_sizes else 0,
        elliptic=bool(elliptic),
        radius=radius,
        classes=classes,
    )
    # A few outlines cannot show what gathering harms.
    return splitting if classes else _with_gathering(splitting, kept)


def _quality(counts: np.ndarray) -> float:
    figures = object_metrics(counts)
    return figures["f1"] - figures["count_error"]


def _with_gathering(
    splitting: Splitting, pairs: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Splitting:
    """As eager as it can be without harm, since learned images seldom have shards to gain from."""
    parts = (connected_parts(cleaned(labels, splitting.min_area), 0) for labels, _ in pairs)
    objects = [
        (split(numbers, splitting), true) for numbers, (_, true) in zip(parts, pairs, strict=True)
    ]

    def quality_of(choice: Splitting) -> float:
        overlaps = (overlaps_of(true, gathered(numbers, choice)) for numbers, true in objects)
        return _quality(np.array([image.counts() for image in overlaps]))

    least = quality_of(splitting) - _MOST_HARM
    choices = (splitting.changed(shard_misfit=share) for share in _SHARD_MISFITS)
    return next((choice for choice in choices if quality_of(choice) >= least), splitting)


def _speck_area(true_areas: Sequence[np.ndarray], typical: float, min_area: int) -> int:
    """From the masks alone, since a model leaves few specks in the images that it has learned."""

    def lost(speck_area: int) -> float:
        flags = [are_specks(areas, speck_area) & (areas >= min_area) for areas in true_areas]
        return np.concatenate(flags).mean()

    choices = (round(share * typical) for share in _SPECK_AREAS)
    return next(choice for choice in choices if lost(choice) <= _MOST_LOST)
