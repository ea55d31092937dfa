"""Trains one linear SVM for each class, all at once, on more rows than fit in memory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from jcseg_jax.regions.svm.mining import solve_by_mining
from jcseg_jax.regions.svm.problem import FeatureMatrix, Problem
from jcseg_jax.regions.svm.streaming import overfits, solve_by_passes
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import Report, silent

# The score of a class without a positive sample: low enough that no calibration lets it win.
NEVER = -1000.0


class Svms(NamedTuple):
    weights: np.ndarray  # (classes, dims + 1); the last column is the bias
    objectives: np.ndarray
    gap: float  # no objective is further above its minimum than this, relatively


def train_svms(
    features: FeatureMatrix,
    targets: Int8[np.ndarray, "rows classes"],
    *,
    regularization: float | np.ndarray,
    tolerance: float = 1e-2,
    working_set: int = 100_000,
    start: Float[np.ndarray, "classes dims_and_bias"] | None = None,
    devices: Devices = THIS_HOST,
    report: Report = silent,
) -> Svms:
    """Squared-hinge SVMs in which a class's positives and negatives weigh half each.

    `targets` is +1, -1, or 0 to ignore a row. At most `working_set` rows are on the devices at a
    time. Each round scores all rows, keeps the hard ones and a weighted sample of the easy ones,
    and solves on those. It stops when all rows prove each objective to be within `tolerance`.
    Weakly regularised SVMs would overfit that sample, so each of their steps reads all rows.
    """
    counts = devices.total(np.stack([(targets > 0).sum(axis=0), (targets < 0).sum(axis=0)]))
    learnable = counts[0] > 0
    problem = Problem(
        features,
        targets,
        (learnable * 0.5 / np.maximum(counts, 1)).astype(np.float32),
        np.broadcast_to(regularization, len(learnable)).astype(np.float32),
        devices,
    )
    weights = np.zeros((len(learnable), features.shape[1] + 1), np.float32)
    if start is not None:
        weights[learnable & (start[:, -1] != NEVER)] = start[learnable & (start[:, -1] != NEVER)]
    used = int(targets.any(axis=1).sum())
    capacity = devices.common_length(min(used, working_set // devices.hosts))
    all_fit = not devices.total(np.array(used > capacity))
    if all_fit or not overfits(problem, capacity * devices.hosts):
        point = solve_by_mining(
            problem, weights, capacity, tolerance, report, cold=start is None, all_fit=all_fit
        )
    else:
        point = solve_by_passes(problem, weights, tolerance, report)
        # Rare classes take the most steps. By themselves, they have few hard rows.
        if len(left := np.flatnonzero(point.gaps > tolerance)):
            few = problem.of_classes(left)
            rare = solve_by_mining(few, point.weights[left], capacity, tolerance, report)
            point = point.updated(left, rare)
    point.weights[~learnable, -1] = NEVER
    return Svms(point.weights, point.objectives, float(point.gaps.max()))


def strengths_for(c: float, targets: np.ndarray, devices: Devices = THIS_HOST) -> np.ndarray:
    """Each class's `regularization` that equals LIBLINEAR's C, with balanced class weights."""
    return 1 / (c * np.maximum(devices.total(np.count_nonzero(targets, axis=0)), 1))
