"""Separates touching objects at their necks.

Each pixel's height is the root of its distance to the border. A watershed gives a basin for each
peak, and two basins stay apart if the lower peak rises far enough above the pass between them.
Holes and ragged edges make such necks too, the more the larger an object is. So a cut must also
leave pieces that are more like ellipses than the whole.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_maxima
from skimage.segmentation import watershed

from jcseg_jax.objects.blocks import Block, Box
from jcseg_jax.objects.ellipses import misfit, moments_of
from jcseg_jax.objects.settings import Splitting

# These are ratios, so they hold for objects of any size.
_LEAST_RISE = 0.02  # of a peak above its pass, as a share of its height
_LEAST_LOBE = 0.05  # of a piece's area, as a share of its neighbour's
_MOST_MISFIT = 0.7  # of the pieces together, as a share of the whole's
_CLEAN_MISFIT = 0.04  # of a piece that is surely an object, as a share of its area
_CYLINDER_MISFIT = 0.076  # more in a volume, whose few slices may make objects cylinders
_LEAST_PIECE = 0.1  # With no piece of this share, a round whole is a colony and no object.


class Basins(NamedTuple):
    numbers: np.ndarray  # with 0 outside of all parts
    peaks: np.ndarray  # for each number
    moments: np.ndarray  # for each number, in its part's own coordinates
    passes: list[tuple[float, int, int]]  # the height and two numbers, highest first

    @property
    def areas(self) -> np.ndarray:
        return self.moments[:, 0, 0]

    def groups(self, prominence: float, min_area: int) -> tuple[np.ndarray, np.ndarray]:
        """For each basin, its object's number: by the necks alone, and by the ellipses too."""
        joined, peaks = _Unions(self.moments), self.peaks.tolist()
        for least, share in ((0, 0), (min_area, _LEAST_LOBE)):
            for height, *pair in self.passes:
                low, high = sorted(map(joined.owner, pair), key=peaks.__getitem__)
                small, large = sorted(map(joined.area, (low, high)))
                is_small = small < max(least, share * large)
                is_flat = peaks[low] - height < max(prominence, _LEAST_RISE * peaks[low])
                if low != high and (is_small or is_flat):
                    joined.join(low, high)
        pieces = np.array([*map(joined.owner, range(len(peaks)))], np.int32)
        return pieces, self._mended(joined)[pieces]

    def _mended(self, joined: "_Unions") -> np.ndarray:
        """For each piece, its object. Joins all, and keeps the best of each union's two forms."""
        objects, clumps = np.arange(len(self.peaks), dtype=np.int32), dict[int, _Clump]()
        clean = _CLEAN_MISFIT + _CYLINDER_MISFIT * (self.numbers.ndim == 3)
        for _, *pair in self.passes:
            first, second = map(joined.owner, pair)
            if first == second:
                continue
            left, right = (
                clumps.pop(at) if at in clumps else joined.clump(at) for at in (first, second)
            )
            joined.join(first, second)
            whole, pieces = joined.clump(second), left.pieces + right.pieces
            misfits, largest = left.misfit + right.misfit, max(left.largest, right.largest)
            smaller = min(left, right, key=lambda clump: clump.area)
            is_clean = smaller.misfit < clean * smaller.area
            is_better = misfits < whole.misfit * (1 if is_clean else _MOST_MISFIT)
            if not is_better and largest >= _LEAST_PIECE * whole.area:
                misfits, objects[pieces] = whole.misfit, second
            clumps[second] = _Clump(pieces, whole.area, misfits, largest)
        return objects


class _Clump(NamedTuple):
    pieces: list[int]
    area: float
    misfit: float  # the sum over its objects
    largest: float  # of its pieces' areas


class _Unions:
    def __init__(self, moments: np.ndarray) -> None:
        self._owners, self._moments = [*range(len(moments))], moments.copy()

    def owner(self, basin: int) -> int:
        owners = self._owners
        while owners[basin] != basin:
            owners[basin] = basin = owners[owners[basin]]
        return basin

    def join(self, basin: int, owner: int) -> None:
        self._owners[basin] = owner
        self._moments[owner] += self._moments[basin]

    def area(self, owner: int) -> float:
        return self._moments.item(owner, 0, 0)

    def clump(self, owner: int) -> _Clump:
        """As one object."""
        area = self.area(owner)
        return _Clump([owner], area, misfit(self._moments[owner]), area)


def split(
    parts: np.ndarray, splitting: Splitting, voxel: tuple[float, ...] | None = None
) -> np.ndarray:
    """The objects' numbers, from those of the connected parts. A volume has a `voxel`'s sides."""
    basins = basins_of(parts, splitting.smoothing, voxel)
    by_necks, by_ellipses = basins.groups(splitting.prominence, splitting.min_area)
    return (by_ellipses if splitting.elliptic else by_necks)[basins.numbers]


def basins_of(
    parts: np.ndarray, smoothing: float, voxel: tuple[float, ...] | None = None
) -> Basins:
    numbers, heights = np.zeros(parts.shape, np.int32), np.zeros(parts.shape, np.float32)
    moments, count = [np.zeros((1, 2, 10 if voxel else 6))], 0
    reaches = [1 + round(4 * smoothing / side) for side in voxel or (1, 1)]
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        box = Block.around(box, reaches, parts.shape).wide
        mask = parts[box] == number
        sides = _rounding(mask, voxel) if voxel else np.ones(2)
        relief = np.sqrt(ndimage.gaussian_filter(_depth(mask, sides), smoothing / sides)) * mask
        peaks, added = label(local_maxima(relief) | mask.all(), return_num=True)
        basins = watershed(-relief, peaks, mask=mask, connectivity=mask.ndim)
        numbers[box][mask], heights[box][mask] = basins[mask] + count, relief[mask]
        moments.append(moments_of(basins))
        count += added
    peaks = np.zeros(count + 1, np.float32)
    np.maximum.at(peaks, numbers[numbers > 0], heights[numbers > 0])
    return Basins(numbers, peaks, np.concatenate(moments), _passes(numbers, heights, parts))


def _rounding(mask: np.ndarray, voxel: tuple[float, ...]) -> np.ndarray:
    """The voxel's sides, with a depth at which the part is at least as thick as it is wide.

    In a flat part, the nearest border is everywhere the top or the bottom, which hides the necks.
    """
    faces = np.array([np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3)])
    return np.array([max(voxel[0], faces[0] / max(*faces[1:] / voxel[1:], 1)), *voxel[1:]])


def _depth(mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """An object goes on beyond the image, so the image's edge is no border."""
    if mask.all():
        return np.ones(mask.shape, np.float32)
    return ndimage.distance_transform_edt(mask, sides).astype(np.float32)


def _passes(
    numbers: np.ndarray, heights: np.ndarray, parts: np.ndarray
) -> list[tuple[float, int, int]]:
    meetings = []
    for here, there in _neighbours(parts.ndim):
        meet = (numbers[here] != numbers[there]) & (parts[here] == parts[there])
        pairs = np.sort([numbers[here][meet], numbers[there][meet]], axis=0)
        meetings.append([np.minimum(heights[here][meet], heights[there][meet]), *pairs])
    levels, first, second = map(np.concatenate, zip(*meetings, strict=True))
    order = np.argsort(-levels, kind="stable")
    order = order[np.sort(np.unique([first[order], second[order]], True, axis=1)[1])]
    return [*zip(*(column[order].tolist() for column in (levels, first, second)), strict=True)]


def _neighbours(axes: int) -> Iterator[tuple[Box, Box]]:
    """For each way in which two pixels can touch, where the first and the second ones lie."""
    ends = {1: np.s_[:-1], 0: np.s_[:], -1: np.s_[1:]}
    steps = [*product((1, 0, -1), repeat=axes)][: 3**axes // 2]
    for step in sorted(steps, key=np.count_nonzero):
        yield tuple(ends[way] for way in step), tuple(ends[-way] for way in step)
