"""Trains on more rows than fit in memory, by mining a working set of hard ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from jcseg_jax.regions.svm.solver import hinge_and_gradient, scores_of, solve
from jcseg_jax.regions.svm.streaming import Measured, Whitening, solve_by_passes
from jcseg_jax.runtime.devices import THIS_HOST, Devices, pad
from jcseg_jax.runtime.progress import Report, silent

BLOCK_ROWS = 4096
MAX_ROUNDS = 60
# The score of a class without a positive sample: low enough that no calibration lets it win.
NEVER = -1000.0
# Rows this close to the margin count as hard, since the next step may push them over it.
_NEAR_MARGIN = 0.15
# Easy rows are sampled by their cost. Left out, a rare class's easy positive lets a step run away.
_EASY_SHARE = 0.2
_ROUGH_GAP = 0.05
# On SIFT Flow, mining was quick just above this, and hardly converged 25 times below it.
_SAFE_SAMPLE = 0.125
_GLIMPSE_ROWS = 1024


class FeatureMatrix(Protocol):
    """A (rows, dims) array, or anything that reads slices of one from disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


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
    problem = _Problem(
        features,
        targets,
        (learnable * 0.5 / np.maximum(counts, 1)).astype(np.float32),
        np.broadcast_to(regularization, len(learnable)).astype(np.float32),
        devices,
    )
    cold = start is None
    weights = np.zeros((len(learnable), features.shape[1] + 1), np.float32)
    if start is not None:
        weights[learnable & (start[:, -1] != NEVER)] = start[learnable & (start[:, -1] != NEVER)]
    used = int(targets.any(axis=1).sum())
    capacity = devices.common_length(min(used, working_set // devices.hosts))
    all_fit = not devices.total(np.array(used > capacity))
    point = problem.measure(weights)
    if all_fit or not problem.overfits(capacity * devices.hosts):
        point = _by_mining(problem, point, capacity, tolerance, report, cold=cold, all_fit=all_fit)
        weights, found = point.weights, Measured(*point[1:4])
    else:
        weights, found = problem.stream(point, tolerance, report)
        # Rare classes take the most steps. By themselves, they have few hard rows.
        if len(left := np.flatnonzero(found.gaps > tolerance)):
            few = problem.of_classes(left)
            point = _by_mining(few, few.measure(weights[left]), capacity, tolerance, report)
            for whole, own in zip((weights, *found), point[:4], strict=True):
                whole[left] = own
    weights[~learnable, -1] = NEVER
    return Svms(weights, found.objectives, float(found.gaps.max()))


def _by_mining(
    problem: "_Problem",
    point: "_Point",
    capacity: int,
    tolerance: float,
    report: Report,
    *,
    cold: bool = False,
    all_fit: bool = False,
) -> "_Point":
    devices, random = problem.devices, np.random.default_rng(0)
    for _ in range(MAX_ROUNDS):
        if point.gaps.max() <= tolerance:
            break
        rows, signed_costs = problem.mine(point.hard, capacity, random)
        # A sample's minimum is only near the true one, so solving it precisely is wasted.
        enough = 0 if all_fit else np.minimum(point.gaps / 100, _ROUGH_GAP)
        goals = np.maximum(np.full_like(point.gaps, tolerance / 2), enough)
        proposal = solve(
            devices.replicate(point.weights),
            rows,
            signed_costs,
            devices.replicate(problem.strengths),
            devices.replicate(goals.astype(np.float32)),
            # At zero every row violates its margin, which says little about the minimum.
            None if cold or all_fit else devices.replicate(point.gradient),
        )
        previous, point = point, problem.descend(point, devices.fetch(proposal))
        del rows, signed_costs
        cold = False
        report(f"within {point.gaps.max():.2g} of the minimum")
        if np.array_equal(previous.weights, point.weights):
            break
    return point


def strengths_for(c: float, targets: np.ndarray, devices: Devices = THIS_HOST) -> np.ndarray:
    """Each class's `regularization` that equals LIBLINEAR's C, with balanced class weights."""
    return 1 / (c * np.maximum(devices.total(np.count_nonzero(targets, axis=0)), 1))


def score_blocks(weights: np.ndarray, features: FeatureMatrix) -> Iterator[np.ndarray]:
    """The (rows, classes) scores of successive blocks of rows."""
    on_devices = THIS_HOST.replicate(weights)
    for rows in _blocks(features.shape[0]):
        scores = _score(on_devices, _to_devices(features[rows]))
        yield np.asarray(scores).T[: rows.stop - rows.start]


class _Point(NamedTuple):
    weights: np.ndarray
    objectives: np.ndarray
    gradient: np.ndarray
    gaps: np.ndarray
    hard: list[np.ndarray]  # for each block, the targets of the rows near or over the margin


@dataclass(frozen=True)
class _Problem:
    features: FeatureMatrix
    targets: np.ndarray
    costs: np.ndarray  # (2, classes): of one positive, and of one negative
    strengths: np.ndarray
    devices: Devices

    @cached_property
    def _dearest(self) -> np.ndarray:
        """Each row's highest cost."""
        blocks = (pad(self.targets[rows], BLOCK_ROWS).T for rows in _blocks(len(self.targets)))
        return np.concatenate([_hardness(own, self.costs) for own in blocks])[: len(self.targets)]

    def measure(self, weights: np.ndarray) -> _Point:
        """One pass over all rows."""
        on_devices, costs = THIS_HOST.replicate(weights), THIS_HOST.replicate(self.costs)
        sums = THIS_HOST.replicate(np.zeros((len(weights), weights.shape[1] + 1), np.float32))
        hard: list[np.ndarray] = []
        pending: list[Array] = []
        for rows in _blocks(len(self.targets)):
            sums, near = _measure_block(
                sums,
                on_devices,
                _to_devices(self.features[rows]),
                _to_devices(self.targets[rows]),
                costs,
            )
            # Reading runs one block ahead of the devices, and they keep no earlier block.
            hard += map(np.array, pending)
            pending = [near]
        hard += map(np.array, pending)
        totals = self.devices.total(np.asarray(sums))
        objectives = totals[:, 0] + self.strengths / 2 * (weights**2).sum(axis=1)
        gradient = totals[:, 1:] + self.strengths[:, None] * weights
        gaps = (gradient**2).sum(axis=1) / (2 * self.strengths * np.maximum(objectives, 1e-30))
        return _Point(weights, objectives, gradient, gaps, hard)

    def of_classes(self, classes: np.ndarray) -> "_Problem":
        own = self.targets[:, classes], self.costs[:, classes], self.strengths[classes]
        return _Problem(self.features, *own, self.devices)

    def overfits(self, rows: int) -> bool:
        """Whether the noise in a sample of so many rows would outweigh the regularisation."""
        first = self.features[:_GLIMPSE_ROWS].astype(np.float32)
        square = self.devices.of_first_host(np.square(first).sum() / max(len(first), 1))
        return bool(self.strengths.min() * rows < _SAFE_SAMPLE * square * len(self.strengths))

    def stream(
        self, point: _Point, tolerance: float, report: Report
    ) -> tuple[np.ndarray, Measured]:
        starts = np.linspace(0, len(self.targets) - 1, min(len(self.targets), 2 * BLOCK_ROWS))
        sample = np.concatenate([self.features[at : at + 1] for at in starts.astype(int)])
        whitening = Whitening(*map(self.devices.of_first_host, Whitening.of(sample)))

        def measure(weights: np.ndarray, classes: np.ndarray) -> Measured:
            return Measured(*self.of_classes(classes).measure(weights)[1:4])

        whiten = partial(whitening.apply, strengths=self.strengths)
        at_start = Measured(*point[1:4])
        return solve_by_passes(point.weights, at_start, measure, whiten, tolerance, report)

    def descend(self, point: _Point, weights: np.ndarray) -> _Point:
        """Moves towards `weights`, stopping short for each class whose objective would rise."""
        for share in (0.5, 0.4, 0.25, 0.1, 0.0):
            reached = self.measure(weights)
            worse = reached.objectives > point.objectives * (1 + 1e-5)
            if not worse.any():
                return reached
            shorter = point.weights + share * (weights - point.weights)
            weights = np.where(worse[:, None], shorter, weights)
        return self.measure(weights)

    def mine(
        self, hard: list[np.ndarray], capacity: int, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """A priority sample of rows, weighted so that its objective is unbiased.

        Reference: Duffield, Lund and Thorup, "Priority sampling", JACM 2007.
        """
        mass = sum(_hard_mass(block, self.costs) for block in hard)
        shares = self.costs / np.maximum(np.asarray(mass), 1e-30)[None]
        hardness = np.concatenate([_hardness(block, shares) for block in hard])[: len(self.targets)]
        hardness = hardness + _EASY_SHARE * self._dearest
        priority = hardness / (1 - random.random(len(hardness)))
        cut = (
            np.partition(priority, -capacity - 1)[-capacity - 1] if len(priority) > capacity else 0
        )
        chosen = priority > cut

        features = np.zeros((capacity, self.features.shape[1]), np.float16)
        filled = 0
        for rows in _blocks(len(chosen)):
            block = self.features[rows][chosen[rows]]
            features = features.astype(block.dtype, copy=False)
            features[filled : filled + len(block)] = block
            filled += len(block)
        stands_for = np.maximum(1, cut / hardness[chosen]).astype(np.float32)
        return _working_set(
            self.devices.shard(features, length=capacity),
            self.devices.shard(self.targets[chosen], length=capacity),
            self.devices.shard(stands_for, length=capacity),
            self.devices.replicate(self.costs),
        )


def _blocks(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + BLOCK_ROWS, rows)) for first in range(0, rows, BLOCK_ROWS))


def _to_devices(block: np.ndarray) -> Array:
    return THIS_HOST.shard(pad(block, BLOCK_ROWS))


def _signed(targets: Array, costs: Array) -> Array:
    return targets * jnp.where(targets > 0, costs[0][:, None], costs[1][:, None])


_score = jax.jit(scores_of)


@jax.jit
def _measure_block(
    sums: Array, weights: Array, features: Array, targets: Array, costs: Array
) -> tuple[Array, Array]:
    targets, scores = targets.T, scores_of(weights, features)
    hinge, gradient = hinge_and_gradient(scores, features, _signed(targets, costs))
    near = jnp.where(targets * scores < 1 + _NEAR_MARGIN, targets, 0)
    return sums + jnp.concatenate([hinge[:, None], gradient], axis=1), near


@jax.jit
def _hard_mass(hard: Array, costs: Array) -> Array:
    return jnp.abs(_signed(hard, costs)).sum(axis=1)


@jax.jit
def _hardness(hard: Array, shares: Array) -> Array:
    return jnp.abs(_signed(hard, shares)).max(axis=0)


@jax.jit
def _working_set(
    features: Array, targets: Array, stands_for: Array, costs: Array
) -> tuple[Array, Array]:
    return features.astype(jnp.float32), _signed(targets.T, costs) * stands_for[None]
