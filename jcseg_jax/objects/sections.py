"""Follows outlined objects through a volume. A person outlines only their sections, in slices."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from jcseg_jax.data.graphs import components
from jcseg_jax.objects.drawn import beside
from jcseg_jax.objects.matching import overlaps_of

_GRAZE = 1 / 3  # An object with less than this share of a section does not belong to it.


def through_depth(found: np.ndarray, drawn: np.ndarray, voxel: tuple[float, ...]) -> np.ndarray:
    """The found objects' numbers, once they agree with the `drawn` sections, which count from 1.

    In a slice with outlines, an object is divided as in a picture. Its other slices go to the
    nearest of those sections, and sections that lie above each other are one object.
    """
    sections, count = drawn.astype(np.int32), int(drawn.max())
    for z in np.flatnonzero(drawn.any(axis=(1, 2))):
        others = beside(found[z], drawn[z])
        sections[z][others > 0] = count + others[others > 0]
        count += int(others.max())
    numbers, areas = np.where(found > 0, count + found, 0), np.bincount(sections.ravel())
    boxes, links = ndimage.find_objects(found), [np.zeros((2, 0), int)]
    for number in np.setdiff1d(found[drawn > 0], 0):
        inside = found[box := boxes[number - 1]] == number
        is_outlined = (inside * drawn[box]).any(axis=(1, 2))
        seeds = sections[box] * inside * is_outlined[:, None, None]
        seeds *= (np.bincount(seeds.ravel(), minlength=len(areas)) > _GRAZE * areas)[seeds]
        links += [_continued(*pair) for pair in pairwise(seeds[seeds.any(axis=(1, 2))])]
        grown = numbers[box].copy()
        if seeds.any():
            grown = seeds[*ndimage.distance_transform_edt(seeds == 0, voxel, False, True)]
        grown[is_outlined] = sections[box][is_outlined]
        numbers[box][inside] = grown[inside]
    return components(np.hstack(links), numbers.max() + 1)[numbers]


def _continued(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The pairs of sections that overlap each other best, and in most of the smaller one."""
    *pair, shared = overlaps_of(upper, lower)
    areas = [np.bincount(numbers, shared)[numbers] for numbers in pair]
    shared = shared * np.all(pair, axis=0)
    is_link = 2 * shared > np.minimum(*areas)
    order = np.argsort(-shared, kind="stable")
    for numbers in pair:
        is_best = np.zeros(len(order), bool)
        is_best[order[np.unique(numbers[order], return_index=True)[1]]] = True
        is_link &= is_best
    return np.array(pair)[:, is_link]
