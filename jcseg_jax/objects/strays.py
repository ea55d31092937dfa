"""Finds the stray parts of a class that is one body or a few, and learns which classes are."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.objects.blocks import Packed
from jcseg_jax.objects.numbering import Numbering, connected_parts

_LEAD_STEPS = 8  # of a stored lead, in a logit
FEWEST_VOLUMES, _MOST_BODIES = 4, 4
_MARGIN = 0.5  # A part stays if it has this share of the least that a labelled one had.
_MOST_UNLABELLED = 0.5  # parts that stay, for each labelled one
_LEAST_STRAYED = 0.01  # of the cells, for cleaning to be worth any risk
_MOST_STRAY_LEAD = 0.6  # as a share of the labelled parts' lead


class Verdicts:
    """Each cell's best class in a volume, and its lead over the next, in compressed chunks."""

    def __init__(self, shape: tuple[int, ...], slices: Iterable[np.ndarray]) -> None:
        """`slices` come from `verdicts_of`."""
        self.classes, self.leads = Packed(shape, np.int16), Packed(shape, np.uint8)
        for z, (classes, leads) in enumerate(slices):
            self.classes[z : z + 1], self.leads[z : z + 1] = classes[None], leads[None]


def verdicts_of(scores: np.ndarray) -> np.ndarray:
    """(2, rows, columns)."""
    second, first = np.moveaxis(np.sort(scores, axis=2)[..., -2:], 2, 0)
    leads = np.ceil(_LEAD_STEPS * (first - second)).clip(1, 255)
    return np.array([scores.argmax(axis=2), leads], np.int16)


class Parts:
    """Those that some classes form together in 3D.

    Attributes:
        weights: For each number, the sum of its cells' leads. Strays are doubtful as well as
            small, so this tells them from bodies better than their size does.
    """

    def __init__(self, verdicts: Verdicts, classes: Sequence[int]) -> None:
        def members(box: slice) -> np.ndarray:
            return np.isin(verdicts.classes[box], classes).astype(np.int8)

        number = partial(connected_parts, without=0)
        self.numbers = numbers = Numbering(members, verdicts.classes.shape, number)
        self.weights = np.zeros(numbers.count + 1)
        for band in numbers.bands:
            leads = verdicts.leads[band].ravel()
            self.weights += np.bincount(numbers(band).ravel(), leads, numbers.count + 1)
        self.weights[0] = 0

    def strays(self, share: float) -> Packed:
        """Marks the cells whose nearest part in their slice is under that share of the largest.

        A stray's own cells would not do: a calibration that widens it would leave its shell.
        """
        is_stray = self.weights < share * self.weights.max()
        marks = Packed(self.numbers.shape, bool)
        for z in range(marks.shape[0]):
            (numbers,) = self.numbers(at := slice(z, z + 1))
            if is_stray[numbers[numbers > 0]].any():
                nearest = scipy.ndimage.distance_transform_edt(numbers == 0, None, False, True)
                marks[at] = is_stray[numbers[*nearest]][None]
        return marks


class Census(NamedTuple):
    """The parts of one training volume."""

    weights: np.ndarray
    cells: np.ndarray
    is_labelled: np.ndarray  # whether a label of their classes lies in it

    @classmethod
    def of(cls, parts: Parts, labelled: Iterable[tuple[int, np.ndarray]]) -> "Census":
        """`labelled` are slices, and the marks of their cells that have such a label."""
        is_labelled = np.zeros(len(parts.weights), bool)
        for z, marks in labelled:
            is_labelled[parts.numbers(slice(z, z + 1))[0][marks]] = True
        return cls(parts.weights[1:], parts.numbers.areas[1:], is_labelled[1:])

    @property
    def has_few_bodies(self) -> bool:
        return bool(self.is_labelled.sum() <= _MOST_BODIES)


def bearable_share(volumes: Sequence[Census]) -> float | None:
    """The share of the largest part below which others may go. None where that is not safe.

    Strokes do not say that what they leave out is wrong. So every volume must have as many labelled
    parts as the others, the rest must be far smaller and more doubtful, and no label may be lost.
    """
    volumes = [census for census in volumes if census.is_labelled.any()]
    counts = {int(census.is_labelled.sum()) for census in volumes}
    if len(volumes) < FEWEST_VOLUMES or len(counts) > 1 or not volumes[0].has_few_bodies:
        return None
    shares = np.concatenate([census.weights / census.weights.max() for census in volumes])
    weights, cells, is_labelled = map(np.concatenate, zip(*volumes, strict=True))
    share = _MARGIN * float(shares[is_labelled].min())
    is_stray = shares < share
    if np.sum(~is_stray & ~is_labelled) > _MOST_UNLABELLED * is_labelled.sum():
        return None
    if cells[is_stray].sum() < _LEAST_STRAYED * cells.sum():
        return None
    stray, body = (weights[marks].sum() / cells[marks].sum() for marks in (is_stray, is_labelled))
    return share if stray <= _MOST_STRAY_LEAD * body else None
