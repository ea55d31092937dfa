"""What a model has learned of volumes, and how that changes a slice's scores.

    score(p, c) += weight * sum over both neighbouring slices of log sum_k odds(c, k) * P(k at p)

A class that does not go on from slice to slice has odds of 1, and so stays as it is. Averaging the
slices' scores instead would erase objects that are one slice thin.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
import scipy  # Its parts load on first use.
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from jcseg_jax.config.base import Settings

# Neighbours share many of their errors, so they count for far less than independent witnesses.
_NEIGHBOUR_WEIGHT = 0.3
_FURTHEST = 2.0  # Slices so many times further apart than in training are no neighbours.
_RULED_OUT = 10.0  # below the best other class, which no calibration makes up for
_UNSEEN_SHARE = 0.02  # of a class's neighbours, which are taken to be anything


class Cleaning(Settings):
    """Of the 3D parts that `classes` form together, those below `share` of the largest go."""

    classes: Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]
    share: float = Field(gt=0, le=1)


class Depth(Settings):
    """Attributes:
    odds: For each class, how many times likelier than anywhere each class is in the next slice.
    spacing: The largest distance between training slices in their pixels, if that is known.
    cleanings: Those that the training labels have shown to be safe.
    """

    odds: tuple[tuple[PositiveFloat, ...], ...]
    spacing: PositiveFloat | None = None
    cleanings: tuple[Cleaning, ...] = ()

    @model_validator(mode="after")
    def _fits_its_classes(self) -> Self:
        count = len(self.odds)
        if any(len(row) != count for row in self.odds):
            raise ValueError("the odds are not square")
        if not all({*cleaning.classes} < {*range(count)} for cleaning in self.cleanings):
            raise ValueError("a cleaning has other classes")
        return self

    def reaches(self, spacing: float) -> bool:
        return not (self.spacing and spacing > _FURTHEST * self.spacing)

    def testimony(self, scores: np.ndarray) -> np.ndarray:
        """What a slice with these scores adds to those of a neighbour."""
        odds = np.array(self.odds, np.float32)
        return np.float32(_NEIGHBOUR_WEIGHT) * np.log(scipy.special.softmax(scores, -1) @ odds.T)


def odds_of(beside: np.ndarray, anywhere: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """From the sums of the probabilities next to each class's labels, and in whole slices."""
    shares = (anywhere + 1) / (anywhere + 1).sum()
    # One cell's worth of the shares leaves a class without labels at odds of 1.
    given = (beside + shares) / (beside + shares).sum(axis=1, keepdims=True)
    odds = (1 - _UNSEEN_SHARE) * given / shares + _UNSEEN_SHARE
    return tuple(map(tuple, odds.tolist()))


def neighbours_of(z: int, depth: int) -> tuple[int, int]:
    """At either end, the only one counts twice. The later comes first: no thread has it yet."""
    return z + 1 if z + 1 < depth else z - 1, z - 1 if z else 1


def with_testimony(scores: np.ndarray, testimony: np.ndarray) -> np.ndarray:
    """Log-probabilities stay such."""
    total = scipy.special.logsumexp(scores, -1, keepdims=True)
    return scipy.special.log_softmax(scores + testimony, -1) + total


def without(scores: np.ndarray, classes: Sequence[int], marks: np.ndarray) -> np.ndarray:
    """With those classes ruled out in the marked cells."""
    cells, is_out = scores[marks], np.isin(range(scores.shape[-1]), classes)
    ceiling = cells[:, ~is_out].max(axis=1, keepdims=True) - np.float32(_RULED_OUT)
    scores = scores.copy()
    scores[marks] = with_testimony(cells, np.minimum(ceiling - cells, 0) * is_out)
    return scores
