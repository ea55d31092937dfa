"""The smooth search for our own pixel head, whose training shares and temperature are known.

It starts from the best logit adjustment, b = t * log(share of the class) (Menon et al., ICLR 2021).
Then it moves b down a smoothed loss, as far as helps on images that the move was not fitted to.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import goal_of, image_draws
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.calibration.search.offsets import Goal, OffsetDescent
from jcseg_jax.config.settings import CalibrationSettings

_TEMPERATURES = np.append(np.arange(-10, 10), np.arange(10, 27, 2)) / 10
# Each objective's usual temperature, for a network trained with class weights of share ** -1/2.
# A few images place the optimum badly, so it is pulled there by this over their number.
_USUAL_TEMPERATURES, _TEMPERATURE_PULL = np.array([0.8, -0.5, -0.3, -0.2, -0.35]), 0.3
# A search on masks that the network has learned leans to common classes, and new images pay for it.
# These validated better. Area is always fitted, so its entry is not used.
_TEMPERATURES_FOR_SEEN_MASKS = np.array([1.0, 0.1, 0.25, 0.25, 0])
# A class in few images is pulled to the start twice as hard as one in very many.
_PULL, _FEW_IMAGES = 0.05, 10
_SHARES_OF_MOVE = (0.0, 0.5, 1.0)
_FEWEST_IMAGES = 4
# A class in this many independent images goes half of the way to its true area in them. The whole
# way would fit their accidents, and validated worse than no move at all.
_HALF_TRUSTED = 8


@dataclass(frozen=True, eq=False)
class SmoothSearch:
    sample: PixelSample
    pixels: np.ndarray  # of each class, in the images that the network was trained on

    @cached_property
    def _log_shares(self) -> np.ndarray:
        return np.log(np.where(self.pixels > 0, self.pixels / self.pixels.sum(), 1))

    def adjustment(self, temperature: float) -> Calibration:
        return Calibration(*_sigmoids(temperature * self._log_shares))

    def for_seen_masks(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        return self.adjustment(goal_of(settings, classes).blend @ _TEMPERATURES_FOR_SEEN_MASKS)

    def adjustment_counts(self, weights: np.ndarray) -> np.ndarray:
        """(temperatures, 3, classes)."""
        return self._counts(np.outer(_TEMPERATURES, self._log_shares), weights)

    def fit(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        """It leaves floors to `with_floors`."""
        began, sample = time.perf_counter(), self.sample
        goal = goal_of(settings, classes)
        draws = image_draws(settings, np.unique(sample.images))
        weights, *resampled = (sample.weights * draw[sample.images] for draw in draws)

        b = start = self._temperature(goal, weights) * self._log_shares
        descent = OffsetDescent(sample, _sigmoids(start), goal, settings.max_sweeps)
        if settings.objective == "area":
            b = start + self._toward_areas(start, weights, settings, classes)
        elif share := self._useful_share(descent, weights):
            b = start + share * np.mean([_move(descent, w) for w in resampled or [weights]], axis=0)
        counts = self._counts([0 * b, start, b], weights)
        plain, adjusted, moved = goal.losses(counts).tolist()
        return Calibration(
            a=-np.ones(len(b)),
            b=b if moved <= adjusted else start,
            loss=min(adjusted, moved),
            initial_loss=plain,
            losses=[plain, adjusted, min(adjusted, moved)],
            sweeps=2,
            search="smooth",
            search_seconds=time.perf_counter() - began,
            rows=int(sample.weights.sum()),
            rows_used=len(weights),
        )

    def _toward_areas(
        self,
        start: np.ndarray,
        weights: np.ndarray,
        settings: CalibrationSettings,
        classes: Sequence[str],
    ) -> np.ndarray:
        sample, alone = self.sample, settings.without_floors()
        (exact,) = constrain(
            sample, [(-np.ones(len(start)), start)], [alone], classes, np.unique(sample.images)
        )
        # Classes that these images lack must keep their place beside the common ones.
        move = exact.b - start
        move -= np.average(move[sample.labels], weights=weights)
        images = sample.effective_images(weights)
        return move * images / (images + _HALF_TRUSTED)

    def _counts(
        self, offsets: Sequence[np.ndarray] | np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        return self.sample.confusions(np.array([_sigmoids(b) for b in offsets]), weights)

    def _temperature(self, goal: Goal, weights: np.ndarray) -> float:
        losses = goal.losses(self.adjustment_counts(weights))
        images = len(np.unique(self.sample.images[weights > 0]))
        pull = _TEMPERATURE_PULL / images * (_TEMPERATURES - goal.blend @ _USUAL_TEMPERATURES) ** 2
        no_worse_than_argmax = losses <= losses[_TEMPERATURES == 0]
        return _TEMPERATURES[np.where(no_worse_than_argmax, losses + pull, np.inf).argmin()]

    def _useful_share(self, descent: OffsetDescent, weights: np.ndarray) -> float:
        """How much of a move, fitted on half of the images, is best on the other half."""
        images = np.unique(self.sample.images[weights > 0])
        if len(images) < _FEWEST_IMAGES:
            return 0.0
        # Quarters in turn, since neighbouring images are alike.
        first = np.isin(self.sample.images, np.concatenate(np.array_split(images, 4)[::2]))
        counts = [
            self._counts(
                descent.start[1] + np.outer(_SHARES_OF_MOVE, _move(descent, weights * half)),
                weights * ~half,
            )
            for half in (first, ~first)
        ]
        return _SHARES_OF_MOVE[int(descent.goal.losses(counts[0] + counts[1]).argmin())]


def _move(descent: OffsetDescent, weights: np.ndarray) -> np.ndarray:
    images = (descent.sample.pixels_by_image(weights) > 0).sum(axis=0)
    return descent.move(weights, _PULL * (1 + _FEW_IMAGES / np.maximum(images, 1)))


def _sigmoids(b: np.ndarray) -> np.ndarray:
    return np.array([-np.ones(len(b)), b])
