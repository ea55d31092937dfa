"""Separates touching objects at their necks.

Each pixel's height is the root of its distance to the border. A watershed gives a basin for each
peak, and two basins stay apart if the lower peak rises far enough above the pass between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_maxima
from skimage.segmentation import watershed

from jcseg_jax.objects.settings import Splitting


class Basins(NamedTuple):
    numbers: np.ndarray  # (H, W), with 0 outside of all parts
    peaks: np.ndarray  # for each number
    areas: np.ndarray
    passes: list[tuple[float, int, int]]  # the height and two numbers, highest first

    def groups(self, prominence: float, min_area: int) -> np.ndarray:
        """For each basin, its object's number."""
        owners, peaks, areas = [*range(len(self.peaks))], self.peaks.tolist(), self.areas.tolist()

        def owner(basin: int) -> int:
            while owners[basin] != basin:
                owners[basin] = basin = owners[owners[basin]]
            return basin

        for least in (0, min_area):
            for height, *pair in self.passes:
                low, high = sorted(map(owner, pair), key=peaks.__getitem__)
                is_small = min(areas[low], areas[high]) < least
                if low != high and (is_small or peaks[low] - height < prominence):
                    owners[low], areas[high] = high, areas[high] + areas[low]
        return np.array([*map(owner, range(len(owners)))], np.int32)


def split(parts: np.ndarray, splitting: Splitting) -> np.ndarray:
    """The objects' numbers, from those of the connected parts."""
    basins = basins_of(parts, splitting.smoothing)
    return basins.groups(splitting.prominence, splitting.min_area)[basins.numbers]


def basins_of(parts: np.ndarray, smoothing: float) -> Basins:
    numbers, heights, count = np.zeros(parts.shape, np.int32), np.zeros(parts.shape, "f"), 0
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        reach = 1 + round(4 * smoothing)
        box = tuple(slice(max(0, side.start - reach), side.stop + reach) for side in box)
        mask = parts[box] == number
        own = np.sqrt(ndimage.gaussian_filter(_depth(mask), smoothing)) * mask
        peaks, found = label(local_maxima(own) | mask.all(), return_num=True)
        basins = watershed(-own, peaks, mask=mask, connectivity=2)
        numbers[box][mask], heights[box][mask] = basins[mask] + count, own[mask]
        count += found
    peaks = np.zeros(count + 1, np.float32)
    np.maximum.at(peaks, numbers[numbers > 0], heights[numbers > 0])
    areas = np.bincount(numbers.ravel(), minlength=count + 1)
    return Basins(numbers, peaks, areas, _passes(numbers, heights, parts))


def _depth(mask: np.ndarray) -> np.ndarray:
    """An object goes on beyond the image, so the image's edge is no border."""
    if mask.all():
        return np.ones(mask.shape, np.float32)
    return ndimage.distance_transform_edt(mask).astype(np.float32)


def _passes(
    numbers: np.ndarray, heights: np.ndarray, parts: np.ndarray
) -> list[tuple[float, int, int]]:
    found, (head, tail, every) = [], (np.s_[:-1], np.s_[1:], np.s_[:])
    steps = (head, every, tail, every), (every, head, every, tail)
    for step in (*steps, (head, head, tail, tail), (head, tail, tail, head)):
        here, there = step[:2], step[2:]
        meet = (numbers[here] != numbers[there]) & (parts[here] == parts[there])
        pairs = np.sort([numbers[here][meet], numbers[there][meet]], axis=0)
        found.append([np.minimum(heights[here][meet], heights[there][meet]), *pairs])
    levels, first, second = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-levels, kind="stable")
    order = order[np.sort(np.unique([first[order], second[order]], True, axis=1)[1])]
    return [*zip(*(own[order].tolist() for own in (levels, first, second)), strict=True)]
