"""What the answers at a sample's points say of the classes' areas, and of the map."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.data.answers import CANNOT_TELL
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.sampling.calibrating import calibration_from
from jcseg_jax.sampling.intervals import Fraction, Interval, ratio


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Get one from `Sample.estimate`. All figures are weighted by area.

    They describe the predictions that the sample was drawn from, and never those under
    `calibration`, which has learned the answers. An `Interval` has `value`, `low`, `high` and
    `error`, with an entry for each class.
    """

    pool: np.ndarray
    points: np.ndarray  # of the pool
    answers: np.ndarray
    classes: int
    group_names: tuple[str, ...] = ()

    @cached_property
    def shares(self) -> Interval:
        """Each class's part of the area whose class can be told."""
        return self._ratio(_of_all, self._is(self.answers))

    @property
    def share(self) -> np.ndarray:
        return self.shares.value

    @property
    def low(self) -> np.ndarray:
        return self.shares.low

    @property
    def high(self) -> np.ndarray:
        return self.shares.high

    @cached_property
    def area(self) -> Interval:
        """Where each class can be told. From arrays, it is in pixels.

        The upper end also allows for the class's part of what cannot be told.
        """
        truth, strata = self._is(self.answers), self.points["stratum"]
        told = ratio(_of_all, truth, self.weights, strata)
        as_predicted = np.where(self.answers == CANNOT_TELL, self.points["predicted"], self.answers)
        high = np.maximum(
            ratio(_of_all, self._is(as_predicted), self.weights, strata).high,
            ratio(_of_all, truth, self._filled_weights, strata).high,
        )
        return told._replace(high=high).times(self.pool["area"].sum())

    @cached_property
    def counted_share(self) -> np.ndarray:
        """What counting the predicted pixels gives."""
        areas = np.bincount(self.pool["predicted"], self.pool["area"], self.classes)
        return areas / areas.sum()

    @property
    def accuracy(self) -> Interval:
        """The part of the area that is predicted rightly."""
        is_right = self.answers == self.points["predicted"]
        return Interval(*np.ravel(self._ratio(_of_all, is_right[:, None])))

    @property
    def precision(self) -> Interval:
        """The part of each predicted class that is right: the user's accuracy."""
        claimed = self._is(self.points["predicted"])
        return self._ratio(lambda truth: (truth & claimed, claimed), self._is(self.answers))

    @property
    def recall(self) -> Interval:
        """The part of each true class that is found: the producer's accuracy."""
        claimed = self._is(self.points["predicted"])
        recall = self._ratio(lambda truth: (truth & claimed, truth), self._is(self.answers))
        is_unasked = (self.counted_share > 0) & ~claimed[self.answers != CANNOT_TELL].any(axis=0)
        return recall._replace(high=np.where(is_unasked, 1, recall.high))

    @property
    def cannot_tell(self) -> Interval:
        """The part of the area whose class cannot be told."""
        untold = self.answers[:, None] == CANNOT_TELL
        return Interval(*np.ravel(ratio(_of_all, untold, self.weights, self.points["stratum"])))

    @cached_property
    def groups(self) -> Mapping[str, "Estimate"]:
        """The estimate of each group that has any pixels, by its name."""
        groups = {}
        for index, name in enumerate(self.group_names):
            if (inside := self.points["group"] == index).any():
                pool = self.pool[self.pool["group"] == index]
                groups[name] = Estimate(
                    pool, self.points[inside], self.answers[inside], self.classes
                )
        return groups

    def difference(self, first: str, second: str) -> Interval:
        """The shares in one group minus those in another.

        The interval covers the measuring of these images, not the variation between specimens.

        Args:
            first, second: The names of two groups.

        Example:
            change = estimate.difference("treated", "control")
            is_clear = (change.low > 0) | (change.high < 0)
        """
        for name in {first, second} - self.groups.keys():
            raise InputError(f"There is no group '{name}'. {suggestion(str(name), self.groups)}")
        return self.groups[first].shares.minus(self.groups[second].shares)

    def more_points(self, within: float) -> np.ndarray:
        """About how many further points each class takes; NaN for one that no answer names.

        Args:
            within: Half of the wanted interval's width, as a part of the class's share.

        Example:
            larger = sample.more(int(estimate.more_points(0.1)[crack]))
        """
        if not within > 0:
            raise InputError(f"within: expected a number above 0, and got {within}.")
        now = (self.high - self.low) / 2 / np.where(self.share > 0, self.share, np.nan)
        return np.ceil(len(self.points) * ((now / within) ** 2 - 1)).clip(0)

    @cached_property
    def calibration(self) -> Calibration | None:
        """Raises the mean IoU of the sampled probabilities. Label maps have none."""
        probabilities, told = self.points["probabilities"], self.answers != CANNOT_TELL
        if not probabilities[told].size:
            return None
        return calibration_from(probabilities[told], self.answers[told], self.weights[told])

    @cached_property
    def weights(self) -> np.ndarray:
        """The area that each point stands for."""
        strata = self.points["stratum"]
        areas = np.bincount(self.pool["stratum"], self.pool["area"])
        return areas[strata] / np.bincount(strata)[strata]

    @cached_property
    def _filled_weights(self) -> np.ndarray:
        """Points whose class is told stand also for the others of their stratum.

        A stratum in which none is told, as under a cloud, goes to those that are predicted alike.
        """
        filled = self.weights * (self.answers != CANNOT_TELL)
        alike = self.points["group"] * self.classes + self.points["predicted"]
        for parts in self.points["stratum"], alike:
            wanted, told = (np.bincount(parts, areas)[parts] for areas in (self.weights, filled))
            filled = np.divide(filled * wanted, told, out=np.zeros(len(filled)), where=told > 0)
        return filled

    def _is(self, classes: np.ndarray) -> np.ndarray:
        return classes[:, None] == np.arange(self.classes)

    def _ratio(self, fraction: Fraction, truth: np.ndarray) -> Interval:
        """The interval also holds if what cannot be told is like what is predicted alike."""
        strata, told = self.points["stratum"], self.answers != CANNOT_TELL
        plain = ratio(fraction, truth, self.weights * told, strata)
        if told.all():
            return plain
        filled = ratio(fraction, truth, self._filled_weights, strata)
        low, high = np.minimum(plain.low, filled.low), np.maximum(plain.high, filled.high)
        return plain._replace(low=low, high=high)


def _of_all(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return truth, np.ones_like(truth)
