"""Solves the SVMs in rounds, each on a working set of hard rows."""

import jax
import numpy as np
from jaxtyping import Array

from jcseg_jax import joint
from jcseg_jax.regions.svm.problem import BLOCK_ROWS, Point, Problem, blocks, costs_of
from jcseg_jax.runtime.devices import pad
from jcseg_jax.runtime.progress import Report

_MAX_ROUNDS = 60
# Easy rows are sampled by their cost. Left out, a rare class's easy positive lets a step run away.
_EASY_SHARE = 0.2
_ROUGH_GAP = 0.05


def solve_by_mining(
    problem: Problem, start: np.ndarray, capacity: int, all_fit: bool, report: Report
) -> Point:
    devices, random = problem.devices, np.random.default_rng(0)
    point, hard = problem.measure(start)
    for _ in range(_MAX_ROUNDS):
        if point.gaps.max() <= problem.tolerance:
            break
        # A sample's minimum is only near the true one, so solving it precisely is wasted.
        enough = 0 if all_fit else np.minimum(point.gaps / 100, _ROUGH_GAP)
        goals = np.maximum(np.full_like(point.gaps, problem.tolerance / 2), enough)
        # At zero every row violates its margin, which says little about the minimum.
        gradient = point.gradient if point.weights.any() and not all_fit else None
        shared = problem.costs, problem.strengths, goals, point.weights, gradient
        rows = (
            devices.shard(part, length=capacity) for part in mine(problem, hard, capacity, random)
        )
        proposal = devices.fetch(_solve(*rows, *jax.tree.map(devices.replicate, shared)))
        previous, (point, hard) = point, _descend(problem, point, proposal)
        report(f"within {point.gaps.max():.2g} of the minimum")
        if np.array_equal(previous.weights, point.weights):
            break
    return point


def mine(
    problem: Problem, hard: list[np.ndarray], capacity: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A priority sample's features and targets, and the weights that make its objective unbiased.

    Reference: Duffield, Lund and Thorup, "Priority sampling", JACM 2007.
    """
    targets, costs = problem.targets, problem.costs
    mass = sum(_hard_mass(block, costs) for block in hard)
    shares = costs / np.maximum(np.asarray(mass), 1e-30)[None]
    hardness = np.concatenate(
        [
            _hardness(block, shares, pad(targets[rows], BLOCK_ROWS), costs)
            for block, rows in zip(hard, blocks(len(targets)), strict=True)
        ]
    )[: len(targets)]
    priority = hardness / (1 - random.random(len(hardness)))
    cut = np.partition(priority, -capacity - 1)[-capacity - 1] if len(priority) > capacity else 0
    chosen = priority > cut
    features = [problem.features[rows][chosen[rows]] for rows in blocks(len(chosen))]
    stands_for = np.maximum(1, cut / hardness[chosen]).astype(np.float32)
    return np.concatenate(features), targets[chosen], stands_for


def _descend(problem: Problem, point: Point, weights: np.ndarray) -> tuple[Point, list[np.ndarray]]:
    """Moves towards `weights`, stopping short for each class whose objective would rise."""
    for share in (0.5, 0.4, 0.25, 0.1, 0.0):
        reached, hard = problem.measure(weights)
        worse = reached.objectives > point.objectives * (1 + 1e-5)
        if not worse.any():
            return reached, hard
        shorter = point.weights + share * (weights - point.weights)
        weights = np.where(worse[:, None], shorter, weights)
    return problem.measure(weights)


@jax.jit
def _hard_mass(hard: Array, costs: Array) -> Array:
    return costs_of(hard, costs).sum(axis=1)


@jax.jit
def _hardness(hard: Array, shares: Array, targets: Array, costs: Array) -> Array:
    return costs_of(hard, shares).max(axis=0) + _EASY_SHARE * costs_of(targets.T, costs).max(axis=0)


@jax.jit
def _solve(
    features: Array,
    targets: Array,
    stands_for: Array,
    costs: Array,
    strengths: Array,
    tolerances: Array,
    start: Array,
    gradient: Array | None,
) -> Array:
    weighted = costs_of(targets.T, costs).T * stands_for[:, None]
    return joint.fit_svms(features, targets, strengths, tolerances, weighted, start, gradient)
