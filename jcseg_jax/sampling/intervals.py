"""A ratio of two areas from stratified points, with its 95% interval.

The estimate and its standard error are the textbook's: Stehman, "Estimating area and map accuracy
for stratified random sampling when the strata are different from the map classes", 2014.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

# From whether each point is of each class, (points, figures): whether it counts above the
# fraction's line, and whether below it.
Fraction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Interval(NamedTuple):
    """An estimate, the ends of its 95% interval, and its standard error."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    error: np.ndarray

    def times(self, factor: float) -> "Interval":
        return Interval(*(part * factor for part in self))

    def minus(self, other: "Interval") -> "Interval":
        """For independent estimates, by Newcombe's method, which keeps the intervals' skew."""
        value = self.value - other.value
        below = np.hypot(self.value - self.low, other.high - other.value)
        above = np.hypot(self.high - self.value, other.value - other.low)
        return Interval(value, value - below, value + above, np.hypot(self.error, other.error))


def ratio(fraction: Fraction, truth: np.ndarray, areas: np.ndarray, strata: np.ndarray) -> Interval:
    """For each column of `truth`. It is NaN, from 0 to 1, where no point counts below the line.

    A rare class may hide in a large stratum in which no point shows it, and then 1.96 standard
    errors reach too short. So each end allows for half a further point, of the kind that would move
    the ratio farthest towards it, and is a quantile of the beta distribution with the resulting
    mean and variance. For a simple random sample, the upper end is nearly Jeffreys's.
    """
    # (points, 2, figures): the areas above the line and below it.
    actual, opposite = (areas[:, None, None] * np.stack(fraction(t), 1) for t in (truth, ~truth))
    counts = np.bincount(strata)[strata, None]
    sums = np.zeros((strata.max() + 1, *actual.shape[1:]))
    np.add.at(sums, strata, actual)
    usual = sums[strata] / counts[:, None]
    part, whole = actual.sum(axis=0)
    # What one more point would add to the two, if it were like each point or its opposite.
    to_part, to_whole = np.concatenate([actual - usual, opposite - usual]).swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = part / whole
        moves = to_part - value * to_whole
        # A lone point has no mean to differ from, so all of it counts.
        deviations = np.where(counts > 1, moves[: len(truth)], actual[:, 0] - value * actual[:, 1])
        variance = np.sum(deviations**2 * counts / np.maximum(counts - 1, 1), axis=0)

        def end(level: float) -> np.ndarray:
            farthest = np.argmax((level - 0.5) * moves, axis=0), np.arange(len(value))
            total = whole + to_whole[farthest] / 2
            mean = (part + to_part[farthest] / 2) / total
            added = (to_part[farthest] - mean * to_whole[farthest]) ** 2 / 2
            points = np.maximum(mean * (1 - mean) * total**2 / (variance + added) - 1, 1)
            return scipy.special.betaincinv(mean * points, (1 - mean) * points, level)

        low, high = np.fmin(end(0.025), value), np.fmax(end(0.975), value)
        error = np.sqrt(variance) / whole
    return Interval(value, np.nan_to_num(low, nan=0), np.nan_to_num(high, nan=1), error)
