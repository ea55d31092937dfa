"""Platt scaling, the baseline: each class's sigmoid is fitted alone, on its region samples."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from jcseg_jax.runtime.devices import THIS_HOST, Devices

# Scores are pooled in bins far narrower than an SVM's margin, so that they can be streamed.
_BINS = 4096
_SCORE_RANGE = 8.0
# The maximum over regions needs sigmoids that rise.
_FLATTEST = -1e-3


def platt_scaling(
    blocks: Iterable[tuple[np.ndarray, np.ndarray]], classes: int, devices: Devices = THIS_HOST
) -> tuple[np.ndarray, np.ndarray]:
    """(a, b) from blocks of SVM scores and their targets (+1, -1 or 0), both (rows, classes).

    Minimises the cross-entropy of 1 / (1 + exp(a * score + b)) against Platt's smoothed targets,
    (N+ + 1) / (N+ + 2) and 1 / (N- + 2). Reference: Platt, 1999.
    """
    counts, sums = np.zeros((2, classes * 3 * _BINS))
    for scores, targets in blocks:
        bins = np.clip((scores / _SCORE_RANGE + 1) * (_BINS / 2), 0, _BINS - 1).astype(np.int32)
        cells = ((3 * np.arange(classes) + 1 + targets) * _BINS + bins).ravel()
        counts += np.bincount(cells, minlength=counts.size)
        sums += np.bincount(cells, scores.ravel(), minlength=sums.size)
    counts, sums = devices.total(np.stack([counts, sums])).reshape(2, classes, 3, _BINS)[:, :, ::2]
    a, b = np.array([_fit(*histogram) for histogram in zip(counts, sums, strict=True)]).T
    return a, b


def _fit(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    negatives, positives = counts.sum(axis=1)
    if not positives or not negatives:
        return np.array([-1.0, 0.0])
    positive, bins = np.nonzero(counts)
    scores = sums[positive, bins] / counts[positive, bins]
    shares = counts[positive, bins] / min(positives, negatives)
    goals = np.where(positive, (positives + 1) / (positives + 2), 1 / (negatives + 2))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        exponent = parameters[0] * scores + parameters[1]
        error = shares * (goals - expit(-exponent))
        value = shares @ (np.logaddexp(0, exponent) - (1 - goals) * exponent)
        return value, np.array([error @ scores, error.sum()])

    start = [-1.0, np.log((negatives + 1) / (positives + 1))]
    bounds = [(None, _FLATTEST), (None, None)]
    return minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x
