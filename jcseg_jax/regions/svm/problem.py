"""The SVMs' objectives over all rows, which are read block by block."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.joint.svms import hinge_and_gradient, scores_of
from jcseg_jax.runtime.devices import THIS_HOST, Devices, pad
from jcseg_jax.store.stacked import StackedRows

BLOCK_ROWS = 4096
# Rows this close to the margin count as hard, since the next step may push them over it.
_NEAR_MARGIN = 0.15
FeatureMatrix = np.ndarray | StackedRows  # (rows, dims), read a slice at a time


class Point(NamedTuple):
    """Each field has one row for each class."""

    weights: np.ndarray
    objectives: np.ndarray
    gradient: np.ndarray
    gaps: np.ndarray  # how far each objective can be above its minimum, relatively

    def updated(self, classes: np.ndarray, other: "Point") -> "Point":
        """A copy in which `classes` are at `other`."""
        copy = Point(*map(np.copy, self))
        for whole, part in zip(copy, other, strict=True):
            whole[classes] = part
        return copy


class Problem(NamedTuple):
    features: FeatureMatrix
    targets: np.ndarray
    costs: np.ndarray  # (2, classes): of one positive, and of one negative
    strengths: np.ndarray
    tolerance: float
    devices: Devices = THIS_HOST

    def measure(self, weights: np.ndarray) -> tuple[Point, list[np.ndarray]]:
        """With each block's targets of the rows that are near or over the margin."""
        on_devices, costs = THIS_HOST.replicate(weights), THIS_HOST.replicate(self.costs)
        sums = THIS_HOST.replicate(np.zeros((len(weights), weights.shape[1] + 1), np.float32))
        hard: list[Any] = []
        for rows in blocks(len(self.targets)):
            features, targets = _to_devices(self.features[rows]), _to_devices(self.targets[rows])
            sums, near = _measure_block(sums, on_devices, features, targets, costs)
            if hard:  # Reading runs one block ahead of the devices, and they keep no earlier block.
                hard[-1] = np.array(hard[-1])
            hard.append(near)
        hard[-1] = np.array(hard[-1])
        totals = self.devices.total(np.asarray(sums))
        objectives = totals[:, 0] + self.strengths / 2 * (weights**2).sum(axis=1)
        gradient = totals[:, 1:] + self.strengths[:, None] * weights
        gaps = (gradient**2).sum(axis=1) / (2 * self.strengths * np.maximum(objectives, 1e-30))
        return Point(weights, objectives, gradient, gaps), hard

    def of_classes(self, classes: np.ndarray) -> "Problem":
        targets, costs = self.targets[:, classes], self.costs[:, classes]
        return self._replace(targets=targets, costs=costs, strengths=self.strengths[classes])


def score_blocks(
    weights: np.ndarray, features: FeatureMatrix
) -> Iterator[tuple[slice, np.ndarray]]:
    """Successive blocks of rows, and their (rows, classes) scores."""
    on_devices = THIS_HOST.replicate(weights)
    for rows in blocks(features.shape[0]):
        scores = jax.jit(scores_of)(on_devices, _to_devices(features[rows]))
        yield rows, np.asarray(scores).T[: rows.stop - rows.start]


def blocks(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + BLOCK_ROWS, rows)) for first in range(0, rows, BLOCK_ROWS))


def costs_of(targets: Array, costs: Array) -> Array:
    """For (classes, rows) targets."""
    return abs(targets) * jnp.where(targets > 0, costs[0][:, None], costs[1][:, None])


def _to_devices(block: np.ndarray) -> Array:
    return THIS_HOST.shard(pad(block, BLOCK_ROWS))


@jax.jit
def _measure_block(
    sums: Array, weights: Array, features: Array, targets: Array, costs: Array
) -> tuple[Array, Array]:
    targets, scores = targets.T, scores_of(weights, features)
    hinge, gradient = hinge_and_gradient(scores, features, targets * costs_of(targets, costs))
    near = jnp.where(targets * scores < 1 + _NEAR_MARGIN, targets, 0)
    return sums + jnp.concatenate([hinge[:, None], gradient], axis=1), near
