"""Vector scaling: a slope and an offset for each class, under which the truth is likeliest.

Reference: Guo et al., "On Calibration of Modern Neural Networks", ICML 2017.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jcseg_jax.calibration.pixel_sample import PixelSample

# Over a class's effective number of images. It fades beyond a unit, to mend gross faults.
_PULL = 2.0
_SLOPE_UNIT = 0.25  # of the slope's logarithm, which is pulled as a unit of offset is
# In units of a row's usual lead. A class that is ruled out, yet true, must not decide the result.
_FARTHEST_BEHIND = 30
_COMMON_SLOPES = (0.1, 20)
_MOST_ROWS, _STEPS = 50_000, 40


def standardise(scores: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Scores whose best is usually 0 and leads by 1; with the centre and the unit taken out."""
    some = scores[:: 1 + len(scores) // 20_000].astype(np.float64)
    second, best = np.partition(some, -2, axis=1)[:, -2:].T
    leads = (best - second)[best > second]
    centre, unit = float(np.median(best)), float(np.median(leads)) if len(leads) else 1.0
    return ((scores - np.float32(centre)) / np.float32(unit)).clip(-1e6, 1e6), centre, unit


@dataclass(frozen=True, eq=False)
class VectorScaling:
    sample: PixelSample  # with standardised scores
    one_slope: bool

    @cached_property
    def _step(self) -> int:
        return 1 + len(self.sample.labels) // _MOST_ROWS

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        scores, labels = self.sample.scores[:: self._step], self.sample.labels[:: self._step]
        floor = scores.max(axis=1, keepdims=True) - _FARTHEST_BEHIND
        return jax.device_put((np.ascontiguousarray(np.maximum(scores, floor).T), labels))

    def fit(self, weights: np.ndarray, log_shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The common slope, and the (2, classes) slopes and offsets.

        Classes weigh by the root of their shares. What all slopes have in common is free, and so
        is a logit adjustment; the rest is pulled to zero.
        """
        classes, images = len(log_shares), self.sample.effective_images(weights)
        weights = (weights * np.exp(-log_shares / 2)[self.sample.labels])[:: self._step]
        weights = jax.device_put((weights / max(weights.sum(), 1e-30)).astype(np.float32))
        pull = np.tile(_PULL / np.maximum(images, 1), 2)
        lean = (log_shares - log_shares.mean()) / np.sqrt(classes) / max(log_shares.std(), 1)

        def expand(free: np.ndarray) -> np.ndarray:
            slopes, offsets = free[2:].reshape(2, classes)
            common = free[0] / np.sqrt(classes)
            return np.array([np.exp(common + _SLOPE_UNIT * slopes), offsets + free[1] * lean])

        def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
            scaling, own = expand(free), free[2:]
            value, gradient = _surprise(scaling.astype(np.float32), *self._rows, weights)
            slopes, offsets = classes * np.asarray(gradient, np.float64)
            slopes *= scaling[0]
            each = np.append(_SLOPE_UNIT * slopes, offsets) + pull * own / (1 + own**2)
            common = slopes.sum() / np.sqrt(classes), offsets @ lean
            return classes * float(value) + pull @ np.log1p(own**2) / 2, np.append(common, each)

        reach = np.append((images > 0) * (0 if self.one_slope else 12), (images > 0) * 100)
        bounds = [np.log(_COMMON_SLOPES) * np.sqrt(classes), (-1000, 1000), *np.c_[-reach, reach]]
        options = {"maxiter": _STEPS, "gtol": 3e-3}
        free = minimize(
            objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options
        ).x
        return float(np.exp(free[0] / np.sqrt(classes))), expand(free)


@jax.jit
@jax.value_and_grad
def _surprise(scaling: Array, scores: Array, labels: Array, weights: Array) -> Array:
    logits = scores * scaling[0][:, None] + scaling[1][:, None]
    true = jnp.where(labels[None] == jnp.arange(len(scores))[:, None], logits, 0).sum(axis=0)
    return jnp.sum(weights * (jax.nn.logsumexp(logits, axis=0) - true))
