"""Calibration of a network's log-probabilities, which a free search would overfit.

It starts from the best logit adjustment, b = t * log(share of the class) (Menon et al., ICLR 2021).
Then it moves b down a smoothed loss, as far as helps on images that the move was not fitted to.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jcseg_jax.calibration.objectives import PIXEL_OBJECTIVES, Loss
from jcseg_jax.calibration.search.fitting import FittedSigmoids
from jcseg_jax.calibration.search.planning import blend_of, class_weights_of, image_draws
from jcseg_jax.config.settings import CalibrationSettings

_TEMPERATURES = np.append(np.arange(-10, 10), np.arange(10, 27, 2)) / 10
# Each objective's usual temperature, for a network trained with class weights of share ** -1/2.
# A few images place the optimum badly, so it is pulled there by this over their number.
_USUAL_TEMPERATURES, _TEMPERATURE_PULL = np.array([0.8, -0.5, -0.2, -0.2]), 0.3
# The argmax is smoothed to a softmax at this many times the scores.
_SHARPNESS = 3.0
_PULL = 0.05
# A class that is in this many images is pulled to the start twice as hard as one in very many.
_FEW_IMAGES = 10
_FARTHEST = 3.0
_SHARES_OF_MOVE = (0.0, 0.5, 1.0)
_FEWEST_IMAGES = 4


class PixelSample(NamedTuple):
    scores: np.ndarray  # (rows, classes)
    labels: np.ndarray
    weights: np.ndarray  # how many pixels each row stands for
    images: np.ndarray  # the number of each row's image

    def take(self, rows: np.ndarray) -> "PixelSample":
        return PixelSample(*(column[rows] for column in self))

    def counts(self, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(3, classes): hits, false alarms and truth."""
        classes = self.scores.shape[1]
        hits = np.bincount(predicted, weights * (predicted == self.labels), classes)
        claimed, truth = (np.bincount(own, weights, classes) for own in (predicted, self.labels))
        return np.stack([hits, claimed - hits, truth])

    def predict(self, b: np.ndarray) -> np.ndarray:
        return (self.scores - b.astype(np.float32)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class SmoothSearch:
    sample: PixelSample
    pixels: np.ndarray  # of each class, in the images that the network was trained on

    @cached_property
    def _log_shares(self) -> np.ndarray:
        return np.log(np.where(self.pixels > 0, self.pixels / self.pixels.sum(), 1))

    @cached_property
    def _adjusted(self) -> list[np.ndarray]:
        """The predictions at each temperature."""
        return [self.sample.predict(t * self._log_shares).astype(np.int16) for t in _TEMPERATURES]

    def adjustment_counts(self, weights: np.ndarray) -> np.ndarray:
        """(temperatures, 3, classes)."""
        return np.array([self.sample.counts(predicted, weights) for predicted in self._adjusted])

    def fit(self, settings: CalibrationSettings, classes: Sequence[str]) -> FittedSigmoids:
        began, sample = time.perf_counter(), self.sample
        goal = blend_of(settings, weak=False), class_weights_of(settings, classes)
        draws = image_draws(settings, np.unique(sample.images))
        weights, *resampled = (sample.weights * draw[sample.images] for draw in draws)

        def loss_at(b: np.ndarray) -> float:
            return _hard_loss(goal, sample.counts(sample.predict(b), weights))

        start = self._temperature(goal, weights) * self._log_shares
        descent = _Descent(sample, start, goal, settings.max_sweeps)
        b = start
        if share := descent.useful_share(weights):
            b = start + share * np.mean([descent.move(w) for w in resampled or [weights]], axis=0)
        b = min((b, start), key=loss_at)
        curve = [loss_at(0 * b), loss_at(start), loss_at(b)]
        return FittedSigmoids(
            a=-np.ones(len(b)),
            b=b,
            loss=curve[-1],
            initial_loss=curve[0],
            losses=curve,
            search="smooth",
            search_seconds=time.perf_counter() - began,
            rows=int(sample.weights.sum()),
            rows_used=len(weights),
            counts=sample.counts(sample.predict(b), weights),
        )

    def _temperature(self, goal: tuple[np.ndarray, np.ndarray], weights: np.ndarray) -> float:
        losses = np.array([_hard_loss(goal, own) for own in self.adjustment_counts(weights)])
        images = len(np.unique(self.sample.images[weights > 0]))
        pull = _TEMPERATURE_PULL / images * (_TEMPERATURES - goal[0] @ _USUAL_TEMPERATURES) ** 2
        no_worse_than_argmax = losses <= losses[_TEMPERATURES == 0]
        return _TEMPERATURES[np.where(no_worse_than_argmax, losses + pull, np.inf).argmin()]


@dataclass(frozen=True, eq=False)
class _Descent:
    sample: PixelSample
    start: np.ndarray
    goal: tuple[np.ndarray, np.ndarray]  # the objectives' weights, and the classes'
    steps: int

    @cached_property
    def _odds(self) -> Array:
        """Moving b only rescales their columns, so the exponentials are taken once."""
        logits = self.sample.scores - self.start.astype(np.float32)
        exponents = _SHARPNESS * (logits - logits.max(axis=1, keepdims=True))
        # Far smaller numbers would be denormal, and slow.
        return jnp.asarray(np.exp(exponents.clip(-40)))

    def move(self, weights: np.ndarray) -> np.ndarray:
        sample, classes = self.sample, len(self.start)
        pairs = np.unique((sample.images * classes + sample.labels)[weights > 0])
        images = np.bincount(pairs % classes, minlength=classes)
        pull = _PULL * (1 + _FEW_IMAGES / np.maximum(images, 1)) / (images > 0).sum()
        own = np.asarray(self._odds)[np.arange(len(weights)), sample.labels]
        rows = jax.device_put((own, sample.labels, weights.astype(np.float32)))

        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _soft_loss(move.astype(np.float32), self._odds, rows, self.goal)
            # Scaled so that a class's part is near one, as the optimiser's first step assumes.
            penalised = float(value) + pull @ move**2 / 2, np.asarray(gradient) + pull * move
            return classes * penalised[0], classes * penalised[1]

        bounds = [(-_FARTHEST, _FARTHEST) if count else (0, 0) for count in images]
        options = {"maxiter": self.steps, "gtol": 1e-3}
        return minimize(objective, np.zeros(classes), jac=True, bounds=bounds, options=options).x

    def useful_share(self, weights: np.ndarray) -> float:
        """How much of a move, fitted on half of the images, is best on the other half."""
        sample, images = self.sample, np.unique(self.sample.images[weights > 0])
        if len(images) < _FEWEST_IMAGES:
            return 0.0
        # Quarters in turn, since neighbouring images are alike.
        first = np.isin(sample.images, np.concatenate(np.array_split(images, 4)[::2]))
        halves = [(self.move(weights * half), weights * ~half) for half in (first, ~first)]
        losses = [
            _hard_loss(
                self.goal,
                sum(sample.counts(sample.predict(self.start + share * m), w) for m, w in halves),
            )
            for share in _SHARES_OF_MOVE
        ]
        return _SHARES_OF_MOVE[int(np.argmin(losses))]


@jax.jit
def _loss(goal: tuple, counts: Array) -> Array:
    hits, false_alarms, truth = counts
    return Loss(PIXEL_OBJECTIVES, goal[0], goal[1], truth, truth.sum()).value(hits, false_alarms)


def _hard_loss(goal: tuple, counts: np.ndarray | int) -> float:
    return float(_loss(goal, np.asarray(counts, np.float32)))


@jax.jit
@jax.value_and_grad
def _soft_loss(move: Array, odds: Array, rows: tuple[Array, ...], goal: tuple) -> Array:
    own, labels, weights = rows
    gains = jnp.exp(-_SHARPNESS * move)
    shares = weights / jnp.matmul(odds, gains, precision="highest")
    claimed = gains * jnp.matmul(shares, odds, precision="highest")
    hits, truth = (jax.ops.segment_sum(v, labels, len(move)) for v in (shares * own, weights))
    return _loss(goal, jnp.stack([gains * hits, claimed - gains * hits, truth]))
