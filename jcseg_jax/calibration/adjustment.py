"""Calibrations of our own pixel head, whose training shares and temperature are known.

It needs only the smooth search's first step: a logit adjustment, b = t * log(share of the class)
(Menon et al., ICLR 2021). Moving each class further gained nothing on held-out images.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import goal_of
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.config.settings import CalibrationSettings

_TEMPERATURES = np.append(np.arange(-10, 10), np.arange(10, 27, 2)) / 10
# Each objective's usual temperature, for a network trained with class weights of share ** -1/2.
# A few images place the optimum badly, so it is pulled there by this over their number.
_USUAL_TEMPERATURES, _TEMPERATURE_PULL = np.array([0.8, -0.5, -0.3, -0.2, -0.35]), 0.3
# A search on masks that the network has learned leans to common classes, and new images pay for it.
# These validated better. Area is always fitted, so its entry is not used.
_TEMPERATURES_FOR_SEEN_MASKS = np.array([1.0, 0.1, 0.25, 0.25, 0])
# A class in this many independent images goes half of the way to its true area in them. The whole
# way would fit their accidents, and validated worse than no move at all.
_HALF_TRUSTED = 8


@dataclass(frozen=True, eq=False)
class LogitAdjustment:
    sample: PixelSample
    pixels: np.ndarray  # of each class, in the images that the network was trained on

    def at(self, temperature: float) -> Calibration:
        log_shares = np.log(np.where(self.pixels > 0, self.pixels / self.pixels.sum(), 1))
        return Calibration(-np.ones(len(log_shares)), temperature * log_shares)

    def for_seen_masks(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        return self.at(goal_of(settings, classes).blend @ _TEMPERATURES_FOR_SEEN_MASKS)

    @cached_property
    def counts(self) -> np.ndarray:
        """(temperatures, 3, classes), which all objectives share."""
        return self.sample.confusions(np.array([(c.a, c.b) for c in map(self.at, _TEMPERATURES)]))

    def fit(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        """It leaves floors to `constrain`."""
        began, goal, sample = time.perf_counter(), goal_of(settings, classes), self.sample
        losses, usual = goal.losses(self.counts), goal.blend @ _USUAL_TEMPERATURES
        plain = losses[_TEMPERATURES == 0].item()
        pull = _TEMPERATURE_PULL / len(sample.counted_images()) * (_TEMPERATURES - usual) ** 2
        best = np.where(losses <= plain, losses + pull, np.inf).argmin()
        fit, loss = self.at(_TEMPERATURES[best]), losses[best].item()
        if settings.objective == "area":
            move = constrain(sample, fit, settings.without_floors(), classes).b - fit.b
            # Classes that these images lack must keep their place beside the common ones.
            move -= np.average(move[sample.labels], weights=sample.weights)
            images = sample.effective_images()
            b = fit.b + move * images / (images + _HALF_TRUSTED)
            if (moved := goal.losses(sample.confusions(np.array([(fit.a, b)]))).item()) <= loss:
                fit, loss = replace(fit, b=b), moved
        return replace(
            fit,
            loss=loss,
            initial_loss=plain,
            losses=[plain, loss],
            sweeps=1,
            search="smooth",
            search_seconds=time.perf_counter() - began,
            rows=int(sample.weights.sum()),
            rows_used=len(sample.labels),
        )
