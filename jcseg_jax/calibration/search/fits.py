"""The two fits by gradient that the smooth search is made of."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jcseg_jax.calibration.goals import Goal
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.joint.objectives import Counts
from jcseg_jax.runtime.devices import pad, round_up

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
    is_present = np.bincount(sample.labels, sample.weights, len(pull)) > 0
    soft_loss, pull = smoothed(goal, sample, sigmoids), pull / max(is_present.sum(), 1)

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = soft_loss(move)
        # Scaled so that a class's part is near one, as the optimiser's first step assumes.
        return len(move) * (value + pull @ move**2 / 2), len(move) * (gradient + pull * move)

    bounds = np.outer(is_present, [-_FARTHEST_MOVE, _FARTHEST_MOVE])
    options = {"maxiter": steps, "gtol": 1e-3, "ftol": 1e-5, "maxls": 5}
    return minimize(objective, np.zeros(len(pull)), jac=True, bounds=bounds, options=options).x


def smoothed(goal: Goal, sample: PixelSample, sigmoids: np.ndarray) -> Callable:
    """A change of `b` -> `joint.loss` at a temperature, and its gradient.

    Moving b only rescales the exponentials, so they are taken once, and a step is four products of
    a matrix and a vector. In single precision, the optimiser's line search would fail on rounding.
    """
    scores, labels, weights, _ = sample.take(sample.weights > 0)
    a, b = sigmoids.astype(np.float32)[..., None]
    logits = -(np.ascontiguousarray(scores.T) * a + b)
    # Far smaller numbers would be denormal, and slow.
    odds = np.exp((_SHARPNESS * (logits - logits.max(axis=0))).clip(-40)).astype(float)
    true_odds, truth = odds[labels, np.arange(len(labels))], np.bincount(labels, weights, len(a))

    def parts(counts: np.ndarray) -> np.ndarray:
        hits, claimed = counts
        return goal(Counts.of(hits, claimed - hits, truth, truth.sum()))

    def value_and_gradient(move: np.ndarray) -> tuple[float, np.ndarray]:
        gains = np.exp(-_SHARPNESS * move)
        totals = gains @ odds
        shares = weights / totals
        counts = gains * [np.bincount(labels, shares * true_odds, len(a)), odds @ shares]
        # A class's part depends on its counts alone, so one nudge gives every class's slope.
        nudge, loss = 1e-7 * truth.clip(1), parts(counts)
        slopes = np.array([parts(counts + nudge * which[:, None]) - loss for which in np.eye(2)])
        by_hit, by_claim = gains * slopes / nudge
        # A class that gains takes its share of each row from all the others.
        worth = shares / totals * (by_hit[labels] * true_odds + by_claim @ odds)
        gradient = (slopes / nudge * counts).sum(axis=0) - gains * (odds @ worth)
        return loss.sum(), -_SHARPNESS * gradient

    return value_and_gradient


def vector_scaling(
    sample: PixelSample, log_shares: np.ndarray, one_slope: bool
) -> tuple[float, np.ndarray]:
    """The common slope, and the (2, classes) slopes and offsets under which the truth is likeliest.

    Classes weigh by the root of their shares. What all slopes have in common is free, and so is a
    logit adjustment; the rest is pulled to zero. The scores are to have a usual lead of 1.

    Reference: Guo et al., "On Calibration of Modern Neural Networks", ICML 2017.
    """
    root, images = np.sqrt(len(log_shares)), sample.effective_images()
    step = 1 + len(sample.labels) // _MOST_SCALING_ROWS
    scores, labels, weights, _ = sample.take(slice(None, None, step))
    scores = np.maximum(scores, scores.max(axis=1, keepdims=True) - _FARTHEST_BEHIND)
    weights = weights * np.exp(-log_shares / 2)[labels]
    rows = np.ascontiguousarray(scores.T), labels, weights / max(weights.sum(), 1e-30)
    # Padded, samples of similar size share compiled code.
    rows = jax.tree.map(lambda column: pad(column, round_up(len(labels), 2048), axis=-1), rows)
    lean = (log_shares - log_shares.mean()) / root / max(log_shares.std(), 1)
    pull = np.tile(_SCALING_PULL / np.maximum(images, 1), 2)
    reach = np.append((images > 0) * (0 if one_slope else 12), (images > 0) * 100)
    bounds = [np.log(_COMMON_SLOPES) * root, (-1000, 1000), *np.c_[-reach, reach]]
    arguments, options = jax.device_put((rows, lean, pull)), {"maxiter": 40, "gtol": 3e-3}

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _surprise(free.astype(np.float32), *arguments)
        return float(value), np.asarray(gradient, float)

    free = minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x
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
    # A gather's gradient would scatter floats into a few bins, which is very slow on GPUs.
    true = jnp.where(labels[None] == jnp.arange(len(lean))[:, None], logits, 0).sum(axis=0)
    surprise = jnp.sum(weights * (jax.nn.logsumexp(logits, axis=0) - true))
    return len(lean) * surprise + jnp.sum(pull * jnp.log1p(free[2:] ** 2)) / 2
