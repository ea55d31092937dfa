"""Finds the stray parts of a class that is one body or a few, and learns which classes are."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.objects.blocks import Packed
from jcseg_jax.objects.numbering import Numbering, connected_parts

_LEAD_STEPS = 8  # of a stored lead, in a logit
FEWEST_VOLUMES, _MOST_BODIES = 4, 2
_MARGIN = 0.5  # A part stays if it has this share of the least that a labelled one had.
_MOST_UNLABELLED = 0.5  # parts that stay, for each labelled one
_LEAST_STRAYED = 0.01  # of the cells, for cleaning to be worth any risk
_MOST_STRAY_LEAD = 0.6  # as a share of the labelled parts' lead
_FEWEST_MISTAKEN_VOLUMES, _LEAST_MISTAKEN = 2, 0.1  # The second is a share of the stray guesses.
_BORDER, _SPECK = 7, 3  # the sides of squares of cells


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

    def are_strays(self, share: float) -> np.ndarray:
        """For each number, whether it is a part under that share of the largest."""
        return (self.weights > 0) & (self.weights < share * self.weights.max())

    def around(self, is_stray: np.ndarray) -> Packed:
        """Marks the cells whose nearest part in their slice is a stray.

        A stray's own cells would not do: a calibration that widens it would leave its shell.
        """
        marks = Packed(self.numbers.shape, bool)
        for z in range(marks.shape[0]):
            (numbers,) = self.numbers(at := slice(z, z + 1))
            if is_stray[numbers].any():
                nearest = scipy.ndimage.distance_transform_edt(numbers == 0, None, False, True)
                marks[at] = is_stray[numbers[*nearest]][None]
        return marks


class LabelledSlice(NamedTuple):
    """On the grid, with -1 for no label and no data."""

    z: int
    labels: np.ndarray
    guesses: np.ndarray  # of a head that has not learned this volume


class Census(NamedTuple):
    """The parts that some classes form in one training volume.

    Attributes:
        weights, cells: Of each part.
        is_body: Whether a label of those classes lies in it.
        away: Cells away from the bodies, in the labelled slices: how many are guessed to be of
            those classes and how many there are, among those with another label and among all.
    """

    weights: np.ndarray
    cells: np.ndarray
    is_body: np.ndarray
    away: np.ndarray

    @classmethod
    def of(cls, verdicts: Verdicts, classes: Sequence[int], slices: list[LabelledSlice]) -> Self:
        parts = Parts(verdicts, classes)
        is_body, away = np.zeros(len(parts.weights), bool), np.zeros((2, 2), int)
        for z, labels, _ in slices:
            is_body[parts.numbers(slice(z, z + 1))[0][np.isin(labels, classes)]] = True
        is_body[0] = False
        for z, labels, guesses in slices:
            bodies = is_body[parts.numbers(slice(z, z + 1))[0]] | np.isin(labels, classes)
            is_away = ~scipy.ndimage.maximum_filter(bodies, _BORDER) & (guesses >= 0)
            # Specks of noise say nothing of whether larger strays are real.
            is_guessed = scipy.ndimage.grey_opening(np.isin(guesses, classes), _SPECK)
            away += [
                [np.sum(is_guessed & at), at.sum()] for at in (is_away & (labels >= 0), is_away)
            ]
        return cls(parts.weights[1:], parts.numbers.areas[1:], is_body[1:], away)

    @property
    def has_few_bodies(self) -> bool:
        return bool(self.is_body.sum() <= _MOST_BODIES)


def bearable_share(volumes: Sequence[Census]) -> float | None:
    """The share of the largest part below which others may go. None where that is not safe.

    Strokes do not say that what they leave out is wrong. So every volume must have as many bodies
    as the others, the rest must be far smaller and more doubtful, and labels must show mistakes.
    """
    shown = [census for census in volumes if census.is_body.any()]
    counts = {int(census.is_body.sum()) for census in shown}
    if len(shown) < FEWEST_VOLUMES or len(counts) > 1 or not shown[0].has_few_bodies:
        return None
    shares = np.concatenate([census.weights / census.weights.max() for census in shown])
    weights, cells, is_body, _ = map(np.concatenate, zip(*shown, strict=True))
    share = _MARGIN * float(shares[is_body].min())
    is_stray = shares < share
    if np.sum(~is_stray & ~is_body) > _MOST_UNLABELLED * is_body.sum():
        return None
    if cells[is_stray].sum() < _LEAST_STRAYED * cells.sum():
        return None
    stray, body = (weights[marks].sum() / cells[marks].sum() for marks in (is_stray, is_body))
    return share if stray <= _MOST_STRAY_LEAD * body and _has_mistakes(volumes) else None


def _has_mistakes(volumes: Sequence[Census]) -> bool:
    """Other classes' strokes keep off real objects, but run into mistaken ones."""
    away = np.array([census.away for census in volumes])
    (mistaken, labelled), (guessed, cells) = away.sum(axis=0).tolist()
    is_repeated = int(np.count_nonzero(away[:, 0, 0])) >= _FEWEST_MISTAKEN_VOLUMES
    return is_repeated and mistaken / labelled >= _LEAST_MISTAKEN * guessed / cells
