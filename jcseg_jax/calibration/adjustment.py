"""The smooth search for our own pixel head, whose training shares and temperature are known.

It starts from the best logit adjustment, b = t * log(share of the class) (Menon et al., ICLR 2021).
Then it moves b down a smoothed loss, as far as helps on images that the move was not fitted to.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import Goal, goal_of, image_draws
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.calibration.search.fits import move_offsets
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
    _known: dict[bytes, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _log_shares(self) -> np.ndarray:
        return np.log(np.where(self.pixels > 0, self.pixels / self.pixels.sum(), 1))

    def adjustment(self, temperature: float) -> Calibration:
        return Calibration(*_sigmoids(temperature * self._log_shares))

    def for_seen_masks(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        return self.adjustment(goal_of(settings, classes).blend @ _TEMPERATURES_FOR_SEEN_MASKS)

    def adjustment_counts(self, draw: np.ndarray | None = None) -> np.ndarray:
        """(temperatures, 3, classes), which all objectives share."""
        if (key := b"" if draw is None else draw.tobytes()) not in self._known:
            sample = self.sample if draw is None else self.sample.drawn(draw)
            self._known[key] = _counts(sample, np.outer(_TEMPERATURES, self._log_shares))
        return self._known[key]

    def fit(self, settings: CalibrationSettings, classes: Sequence[str]) -> Calibration:
        """It leaves floors to `constrain`."""
        began, goal = time.perf_counter(), goal_of(settings, classes)
        draws = image_draws(settings, np.unique(self.sample.images))
        sample, *resampled = map(self.sample.drawn, draws)
        losses = goal.losses(self.adjustment_counts(draws[0]))
        usual = goal.blend @ _USUAL_TEMPERATURES
        pull = _TEMPERATURE_PULL / len(sample.counted_images()) * (_TEMPERATURES - usual) ** 2
        no_worse_than_argmax = losses <= losses[_TEMPERATURES == 0]
        temperature = _TEMPERATURES[np.where(no_worse_than_argmax, losses + pull, np.inf).argmin()]
        b = start = temperature * self._log_shares

        def move(rows: PixelSample) -> np.ndarray:
            pull = _PULL * (1 + _FEW_IMAGES / (rows.pixels_by_image() > 0).sum(axis=0).clip(1))
            return move_offsets(rows, _sigmoids(start), goal, pull, settings.max_sweeps)

        if settings.objective == "area":
            exact = constrain(
                sample, self.adjustment(temperature), settings.without_floors(), classes
            )
            b = start + _trusted(exact.b - start, sample)
        elif share := _useful_share(sample, start, goal, move):
            b = start + share * np.mean(list(map(move, resampled or [sample])), axis=0)
        plain, adjusted, moved = goal.losses(_counts(sample, [0 * b, start, b])).tolist()
        return Calibration(
            *_sigmoids(b if moved <= adjusted else start),
            loss=min(adjusted, moved),
            initial_loss=plain,
            losses=[plain, adjusted, min(adjusted, moved)],
            sweeps=2,
            search="smooth",
            search_seconds=time.perf_counter() - began,
            rows=int(self.sample.weights.sum()),
            rows_used=len(sample.labels),
        )


def _trusted(move: np.ndarray, sample: PixelSample) -> np.ndarray:
    # Classes that these images lack must keep their place beside the common ones.
    move = move - np.average(move[sample.labels], weights=sample.weights)
    images = sample.effective_images()
    return move * images / (images + _HALF_TRUSTED)


def _useful_share(sample: PixelSample, start: np.ndarray, goal: Goal, move: Callable) -> float:
    """How much of a move, fitted on half of the images, is best on the other half."""
    if len(images := sample.counted_images()) < _FEWEST_IMAGES:
        return 0.0
    # Quarters in turn, since neighbouring images are alike.
    first = np.isin(
        np.arange(sample.images.max() + 1), np.concatenate(np.array_split(images, 4)[::2])
    )
    counts = [
        _counts(sample.drawn(~half), start + np.outer(_SHARES_OF_MOVE, move(sample.drawn(half))))
        for half in (first, ~first)
    ]
    return _SHARES_OF_MOVE[int(goal.losses(counts[0] + counts[1]).argmin())]


def _counts(sample: PixelSample, offsets: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return sample.confusions(np.array([_sigmoids(b) for b in offsets]))


def _sigmoids(b: np.ndarray) -> np.ndarray:
    return np.array([-np.ones(len(b)), b])
