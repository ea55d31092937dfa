"""Trains one linear SVM for each class, all at once, on more rows than fit in memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int8

from jcseg_jax.regions.svm.mining import solve_by_mining
from jcseg_jax.regions.svm.problem import FeatureMatrix, Problem, score_blocks
from jcseg_jax.regions.svm.streaming import overfits, solve_by_passes
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import Report, silent

# The score of a class without a positive sample: low enough that no calibration lets it win.
NEVER = -1000.0
_MOST_RELABELLINGS = 6
# Once a relabelling moves fewer regions than this, further rounds only entrench its mistakes.
_SETTLED = 0.1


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
    costs = (learnable * 0.5 / np.maximum(counts, 1)).astype(np.float32)
    strengths = np.full(len(learnable), regularization, np.float32)
    problem = Problem(features, targets, costs, strengths, tolerance, devices)
    weights = np.zeros((len(learnable), features.shape[1] + 1), np.float32)
    if start is not None:
        np.copyto(weights, start, where=learnable[:, None] & (start[:, -1:] != NEVER))
    used = int(targets.any(axis=1).sum())
    capacity = devices.common_length(min(used, working_set // devices.hosts))
    all_fit = not devices.total(np.array(used > capacity))
    if all_fit or not overfits(problem, capacity * devices.hosts):
        point = solve_by_mining(problem, weights, capacity, all_fit, report)
    else:
        point = solve_by_passes(problem, weights, report)
        # Rare classes take the most steps. By themselves, they have few hard rows.
        if len(left := np.flatnonzero(point.gaps > tolerance)):
            few, weights = problem.of_classes(left), point.weights[left]
            point = point.updated(left, solve_by_mining(few, weights, capacity, False, report))
    point.weights[~learnable, -1] = NEVER
    return Svms(point.weights, point.objectives, float(point.gaps.max()))


def strengths_for(c: float, targets: np.ndarray, devices: Devices = THIS_HOST) -> np.ndarray:
    """Each class's `regularization` that equals LIBLINEAR's C, with balanced class weights."""
    return 1 / (c * np.maximum(devices.total(np.count_nonzero(targets, axis=0)), 1))


def relabel(targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each region becomes positive for the best of its image's tags only. Negatives stay."""
    tagged = targets >= 0
    best = np.where(tagged, scores, -np.inf).argmax(axis=1)
    return np.where(tagged, best[:, None] == np.arange(targets.shape[1]), -1).astype(np.int8)


def with_lost_classes(fresh: np.ndarray, earlier: np.ndarray, devices: Devices) -> np.ndarray:
    """A class that wins no region anywhere would be lost for good, so it gets earlier targets."""
    return np.where(devices.total((fresh > 0).sum(axis=0)) == 0, earlier, fresh)


def alternate(
    features: FeatureMatrix,
    targets: np.ndarray,
    train: Callable[[np.ndarray, np.ndarray | None], Svms],
    rounds: int | None = None,
    devices: Devices = THIS_HOST,
) -> tuple[Svms, np.ndarray, int]:
    """SVMs from image tags: trains, relabels the regions, and trains again.

    It returns the last SVMs, the targets that they were trained on, and the number of relabellings.
    `targets` comes from `by_tags`, and `train(targets, start)` solves from a warm start. Without
    `rounds`, it stops when a relabelling finds the labels settled.
    """
    svms, initial = train(targets, None), targets
    limit = _MOST_RELABELLINGS if rounds is None else rounds
    for done in range(limit):
        scored = score_blocks(svms.weights, features)
        fresh = np.concatenate([relabel(targets[rows], scores) for rows, scores in scored])
        fresh = with_lost_classes(fresh, initial, devices)
        moved, total = devices.total(np.array([(fresh != targets).any(axis=1).sum(), len(fresh)]))
        if rounds is None and done and moved < _SETTLED * total:
            return svms, targets, done
        svms, targets = train(fresh, svms.weights), fresh
    return svms, targets, limit
