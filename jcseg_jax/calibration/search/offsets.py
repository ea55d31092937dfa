"""Moves each class's offset down a smoothed loss, against a pull back to the start."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jcseg_jax.calibration.objectives import PIXEL_OBJECTIVES, Loss
from jcseg_jax.calibration.pixel_sample import PixelSample

# The argmax is smoothed to a softmax at this many times the scores.
_SHARPNESS = 3.0
_FARTHEST = 3.0
_LANES = 128


class Goal(NamedTuple):
    blend: np.ndarray  # the weight of each objective
    class_weights: np.ndarray

    def losses(self, counts: np.ndarray) -> np.ndarray:
        """For counts of shape (..., 3, classes)."""
        flat = np.asarray(counts, np.float32).reshape(-1, *counts.shape[-2:])
        return np.asarray(_losses(self, flat), np.float64).reshape(counts.shape[:-2])


@dataclass(frozen=True, eq=False)
class OffsetDescent:
    """Under `start`, the scores are to be logits at about their natural temperature."""

    sample: PixelSample
    start: np.ndarray  # (2, classes): a and b
    goal: Goal
    steps: int

    @cached_property
    def _odds(self) -> Array:
        return _odds(self.sample.scores, self.start.astype(np.float32))

    def move(self, weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The best change of `b` for rows of these weights. A class pays `pull` * change^2 / 2."""
        sample, classes = self.sample, self.start.shape[1]
        truth = np.bincount(sample.labels, weights, classes).astype(np.float32)
        pull = pull / max(np.count_nonzero(truth), 1)
        own = np.asarray(self._odds)[sample.labels, np.arange(len(weights))]
        rows = jax.device_put((own, sample.labels, weights.astype(np.float32), truth))

        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _soft_loss(move.astype(np.float32), self._odds, rows, self.goal)
            # Scaled so that a class's part is near one, as the optimiser's first step assumes.
            penalised = float(value) + pull @ move**2 / 2, np.asarray(gradient) + pull * move
            return classes * penalised[0], classes * penalised[1]

        bounds = [(-_FARTHEST, _FARTHEST) if pixels else (0, 0) for pixels in truth]
        options = {"maxiter": self.steps, "gtol": 1e-3, "ftol": 1e-5, "maxls": 5}
        return minimize(objective, np.zeros(classes), jac=True, bounds=bounds, options=options).x


@jax.jit
def _odds(scores: Array, sigmoids: Array) -> Array:
    """(classes, rows). Moving b only rescales each class's, so the exponentials are taken once."""
    logits = -(scores * sigmoids[:1] + sigmoids[1:]).T
    # Far smaller numbers would be denormal, and slow.
    return jnp.exp((_SHARPNESS * (logits - logits.max(axis=0, keepdims=True))).clip(-40))


def _loss(goal: Goal, counts: Array) -> Array:
    hits, false_alarms, truth = counts
    return Loss(PIXEL_OBJECTIVES, *goal, truth, truth.sum()).value(hits, false_alarms)  # type: ignore[arg-type]


_losses = jax.jit(jax.vmap(_loss, (None, 0)))


@jax.jit
@jax.value_and_grad
def _soft_loss(move: Array, odds: Array, rows: tuple[Array, ...], goal: Goal) -> Array:
    own, labels, weights, truth = rows
    gains = jnp.exp(-_SHARPNESS * move)
    shares = weights / jnp.matmul(gains, odds, precision="highest")
    claimed = gains * jnp.matmul(odds, shares, precision="highest")
    # One long running sum would round so coarsely that the optimiser's line search fails.
    lanes = labels * _LANES + jnp.arange(len(labels)) % _LANES
    hits = jax.ops.segment_sum(shares * own, lanes, len(move) * _LANES).reshape(-1, _LANES).sum(1)
    return _loss(goal, jnp.stack([gains * hits, claimed - gains * hits, truth]))
