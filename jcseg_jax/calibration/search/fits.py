"""The two fits by gradient that the smooth search is made of."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jcseg_jax.calibration.goals import Goal
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.joint.objectives import Counts, evaluate

# The argmax is smoothed to a softmax at this many times the scores.
_SHARPNESS = 3.0
_FARTHEST_MOVE = 3.0
# Over a class's effective number of images. It fades beyond a unit, to mend gross faults.
_SCALING_PULL = 2.0
_SLOPE_UNIT = 0.25  # of the slope's logarithm, which is pulled as a unit of offset is
# In units of a row's usual lead. A class that is ruled out, yet true, must not decide the result.
_FARTHEST_BEHIND = 30
_COMMON_SLOPES = (0.1, 20)
_MOST_SCALING_ROWS = 50_000


def move_offsets(
    sample: PixelSample, sigmoids: np.ndarray, goal: Goal, pull: np.ndarray, steps: int
) -> np.ndarray:
    """The change of `b` that is best on a smoothed loss, where a class pays pull * change^2 / 2.

    Under `sigmoids`, the scores are to be logits at about their natural temperature.
    """
    truth = np.bincount(sample.labels, sample.weights, len(pull))
    odds = _odds(sample.scores, sample.labels, sigmoids.astype(np.float32))
    rows = *odds, sample.labels, sample.weights.astype(np.float32), truth
    bounds = [(-_FARTHEST_MOVE, _FARTHEST_MOVE) if pixels else (0, 0) for pixels in truth]
    arguments = rows, goal, pull / max(np.count_nonzero(truth), 1)
    return _minimise(_soft_loss, arguments, bounds, maxiter=steps, gtol=1e-3, ftol=1e-5, maxls=5)


@jax.jit
def _odds(scores: Array, labels: Array, sigmoids: Array) -> tuple[Array, Array]:
    """(classes, rows), and the true classes'. Moving b only rescales these exponentials."""
    logits = -(scores * sigmoids[:1] + sigmoids[1:]).T
    # Far smaller numbers would be denormal, and slow.
    odds = jnp.exp((_SHARPNESS * (logits - logits.max(axis=0, keepdims=True))).clip(-40))
    return odds, odds[labels, jnp.arange(len(labels))]


@jax.jit
@jax.value_and_grad
def _soft_loss(move: Array, rows: tuple[Array, ...], goal: Goal, pull: Array) -> Array:
    odds, true_odds, labels, weights, truth = rows
    gains = jnp.exp(-_SHARPNESS * move)
    shares = weights / jnp.matmul(gains, odds, precision="highest")
    claimed = gains * jnp.matmul(odds, shares, precision="highest")
    hits = gains * _where_true(labels, (shares * true_odds)[None], len(move)).sum(axis=1)
    loss = evaluate(goal, Counts.of(hits, claimed - hits, truth, truth.sum()))
    # Scaled so that a class's part is near one, as the optimiser's first step assumes.
    return len(move) * (loss + jnp.sum(pull * move**2) / 2)


def vector_scaling(
    sample: PixelSample, log_shares: np.ndarray, one_slope: bool
) -> tuple[float, np.ndarray]:
    """The common slope, and the (2, classes) slopes and offsets under which the truth is likeliest.

    Classes weigh by the root of their shares. What all slopes have in common is free, and so is a
    logit adjustment; the rest is pulled to zero. The scores are to have a usual lead of 1.

    Reference: Guo et al., "On Calibration of Modern Neural Networks", ICML 2017.
    """
    root, images = np.sqrt(len(log_shares)), sample.effective_images()
    scores, labels, weights, _ = sample.take(np.s_[:: 1 + len(sample.labels) // _MOST_SCALING_ROWS])
    scores = np.maximum(scores, scores.max(axis=1, keepdims=True) - _FARTHEST_BEHIND)
    weights = weights * np.exp(-log_shares / 2)[labels]
    rows = np.ascontiguousarray(scores.T), labels, weights / max(weights.sum(), 1e-30)
    lean = (log_shares - log_shares.mean()) / root / max(log_shares.std(), 1)
    pull = np.tile(_SCALING_PULL / np.maximum(images, 1), 2)
    reach = np.append((images > 0) * (0 if one_slope else 12), (images > 0) * 100)
    bounds = [np.log(_COMMON_SLOPES) * root, (-1000, 1000), *np.c_[-reach, reach]]
    free = _minimise(_surprise, (rows, lean, pull), bounds, maxiter=40, gtol=3e-3)
    return float(np.exp(free[0] / root)), np.array(_scaling(free, lean), float)


@jax.jit
def _scaling(free: Array, lean: Array) -> tuple[Array, Array]:
    """`free` holds the common slope, the logit adjustment, and each class's slope and offset."""
    slopes, offsets = free[2:].reshape(2, -1)
    return jnp.exp(free[0] / len(lean) ** 0.5 + _SLOPE_UNIT * slopes), offsets + free[1] * lean


@jax.jit
@jax.value_and_grad
def _surprise(free: Array, rows: tuple[Array, ...], lean: Array, pull: Array) -> Array:
    (scores, labels, weights), (slopes, offsets) = rows, _scaling(free, lean)
    logits = scores * slopes[:, None] + offsets[:, None]
    surprises = jax.nn.logsumexp(logits, axis=0) - _where_true(labels, logits, len(lean)).sum(
        axis=0
    )
    return len(lean) * jnp.sum(weights * surprises) + jnp.sum(pull * jnp.log1p(free[2:] ** 2)) / 2


def _where_true(labels: Array, values: Array, classes: int) -> Array:
    """(classes, rows). GPUs are very slow to scatter floats into a few bins, so nothing is."""
    return jnp.where(labels[None] == jnp.arange(classes)[:, None], values, 0)


def _minimise(function: Callable, arguments: tuple, bounds: list, **options: Any) -> np.ndarray:
    """L-BFGS-B from zero, on a function that gives its value and gradient."""
    arguments = jax.device_put(arguments)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point.astype(np.float32), *arguments)
        return float(value), np.asarray(gradient, float)

    return minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x
