"""Solves the SVMs in rounds, each on a working set of hard rows."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.regions.svm.problem import BLOCK_ROWS, Point, Problem, blocks, signed_costs
from jcseg_jax.regions.svm.solver import solve
from jcseg_jax.runtime.devices import pad
from jcseg_jax.runtime.progress import Report

MAX_ROUNDS = 60
# Easy rows are sampled by their cost. Left out, a rare class's easy positive lets a step run away.
_EASY_SHARE = 0.2
_ROUGH_GAP = 0.05


def solve_by_mining(
    problem: Problem,
    start: np.ndarray,
    capacity: int,
    tolerance: float,
    report: Report,
    *,
    cold: bool = False,
    all_fit: bool = False,
) -> Point:
    devices, miner, random = problem.devices, Miner(problem), np.random.default_rng(0)
    point, hard = problem.measure_with_hard(start)
    for _ in range(MAX_ROUNDS):
        if point.gaps.max() <= tolerance:
            break
        rows, costs = miner.mine(hard, capacity, random)
        # A sample's minimum is only near the true one, so solving it precisely is wasted.
        enough = 0 if all_fit else np.minimum(point.gaps / 100, _ROUGH_GAP)
        goals = np.maximum(np.full_like(point.gaps, tolerance / 2), enough)
        proposal = solve(
            devices.replicate(point.weights),
            rows,
            costs,
            devices.replicate(problem.strengths),
            devices.replicate(goals.astype(np.float32)),
            # At zero every row violates its margin, which says little about the minimum.
            None if cold or all_fit else devices.replicate(point.gradient),
        )
        previous, (point, hard) = point, miner.descend(point, devices.fetch(proposal))
        del rows, costs
        cold = False
        report(f"within {point.gaps.max():.2g} of the minimum")
        if np.array_equal(previous.weights, point.weights):
            break
    return point


@dataclass(frozen=True)
class Miner:
    problem: Problem

    def descend(self, point: Point, weights: np.ndarray) -> tuple[Point, list[np.ndarray]]:
        """Moves towards `weights`, stopping short for each class whose objective would rise."""
        for share in (0.5, 0.4, 0.25, 0.1, 0.0):
            reached, hard = self.problem.measure_with_hard(weights)
            worse = reached.objectives > point.objectives * (1 + 1e-5)
            if not worse.any():
                return reached, hard
            shorter = point.weights + share * (weights - point.weights)
            weights = np.where(worse[:, None], shorter, weights)
        return self.problem.measure_with_hard(weights)

    def mine(
        self, hard: list[np.ndarray], capacity: int, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """A priority sample of rows, weighted so that its objective is unbiased.

        Reference: Duffield, Lund and Thorup, "Priority sampling", JACM 2007.
        """
        problem, devices = self.problem, self.problem.devices
        mass = sum(_hard_mass(block, problem.costs) for block in hard)
        shares = problem.costs / np.maximum(np.asarray(mass), 1e-30)[None]
        hardness = np.concatenate([_hardness(block, shares) for block in hard])
        hardness = (hardness + _EASY_SHARE * self._dearest)[: len(problem.targets)]
        priority = hardness / (1 - random.random(len(hardness)))
        cut = (
            np.partition(priority, -capacity - 1)[-capacity - 1] if len(priority) > capacity else 0
        )
        chosen = priority > cut

        features = np.zeros((capacity, problem.features.shape[1]), np.float16)
        filled = 0
        for rows in blocks(len(chosen)):
            block = problem.features[rows][chosen[rows]]
            features = features.astype(block.dtype, copy=False)
            features[filled : filled + len(block)] = block
            filled += len(block)
        stands_for = np.maximum(1, cut / hardness[chosen]).astype(np.float32)
        return _working_set(
            devices.shard(features, length=capacity),
            devices.shard(problem.targets[chosen], length=capacity),
            devices.shard(stands_for, length=capacity),
            devices.replicate(problem.costs),
        )

    @cached_property
    def _dearest(self) -> np.ndarray:
        """Each row's highest cost."""
        targets = self.problem.targets
        padded = (pad(targets[rows], BLOCK_ROWS).T for rows in blocks(len(targets)))
        return np.concatenate([_hardness(own, self.problem.costs) for own in padded])


@jax.jit
def _hard_mass(hard: Array, costs: Array) -> Array:
    return jnp.abs(signed_costs(hard, costs)).sum(axis=1)


@jax.jit
def _hardness(hard: Array, shares: Array) -> Array:
    return jnp.abs(signed_costs(hard, shares)).max(axis=0)


@jax.jit
def _working_set(
    features: Array, targets: Array, stands_for: Array, costs: Array
) -> tuple[Array, Array]:
    return features.astype(jnp.float32), signed_costs(targets.T, costs) * stands_for[None]
