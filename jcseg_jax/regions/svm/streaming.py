"""L-BFGS with one pass over all rows a step, for SVMs that would overfit any working set."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy  # Its parts load on first use.
from jaxtyping import Array

from jcseg_jax.regions.svm.problem import BLOCK_ROWS, Point, Problem
from jcseg_jax.runtime.devices import round_up
from jcseg_jax.runtime.progress import Report

MAX_PASSES = 400
_AXES = 512
# The usual share of the rows' cost that lies within the margin, and so curves the objective.
_CURVED = 0.25
# Fewer classes make a pass quicker, but each number of them is compiled.
_CLASS_STEP = 8
_LEFT = 8
_ROUNDING = 1e-5
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
# On SIFT Flow, mining was quick just above this, and hardly converged 25 times below it.
_SAFE_SAMPLE = 0.125
_GLIMPSE_ROWS = 1024


class Whitening(NamedTuple):
    """Shortens the steps along the features' principal axes, where the objective curves most."""

    axes: np.ndarray  # (dims + 1, axes)
    variances: np.ndarray  # falling

    @classmethod
    def of(cls, sample: np.ndarray) -> "Whitening":
        rows = np.pad(sample.astype(np.float32), ((0, 0), (0, 1)), constant_values=1)
        axes = rows[np.linspace(0, len(rows) - 1, min(_AXES, *rows.shape)).astype(int)].T
        for _ in range(2):
            axes = scipy.linalg.qr(rows.T @ (rows @ axes), mode="economic")[0]
        along = rows @ axes
        variances, turn = scipy.linalg.eigh(along.T @ along / len(rows))
        return cls(axes @ turn[:, ::-1], variances[::-1].clip(0))

    def apply(self, vectors: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        curvatures = strengths[:, None] + _CURVED * self.variances[None]
        gains = np.sqrt(curvatures[:, -1:] / curvatures)
        return vectors + ((vectors @ self.axes) * (gains - 1)) @ self.axes.T


def overfits(problem: Problem, rows: int) -> bool:
    """Whether the noise in a sample of so many rows would outweigh the regularisation."""
    first = problem.features[:_GLIMPSE_ROWS].astype(np.float32)
    square = problem.devices.of_first_host(np.square(first).sum() / max(len(first), 1))
    return bool(problem.strengths.min() * rows < _SAFE_SAMPLE * square * len(problem.strengths))


def solve_by_passes(problem: Problem, start: np.ndarray, tolerance: float, report: Report) -> Point:
    """Stops when only a few classes are not yet within `tolerance`, and leaves those to mining.

    A class whose step was too long tries a shorter one in the next pass, while the others go on.
    """
    point = problem.measure(start)
    whiten = partial(_whitening_for(problem).apply, strengths=problem.strengths)
    # `place` and `step` are in whitened coordinates.
    place, step, moved = np.zeros_like(start), np.zeros_like(start), np.ones(len(start), bool)
    memory = jax.vmap(_LBFGS.init)(place)
    for _ in range(MAX_PASSES):
        slope = whiten(point.gradient)
        step, memory = _next_step(moved, step, slope, memory, place)
        trial = point.weights + whiten(step := np.array(step))
        going = (point.gaps > tolerance) & (trial != point.weights).any(axis=1)
        if going.sum() <= min(_LEFT, len(start) // 4):
            break
        classes = np.argsort(~going, kind="stable")[: round_up(going.sum(), _CLASS_STEP)]
        reached = point.updated(classes, problem.of_classes(classes).measure(trial[classes]))

        before, after = ((own * step).sum(axis=1) for own in (slope, whiten(reached.gradient)))
        # Near the minimum, rounding hides a fall in the objective, but not in its slope.
        level = reached.objectives < point.objectives * (1 + _ROUNDING)
        moved = going & ((reached.objectives < point.objectives) | (level & (after < -before)))
        point = point.updated(moved, Point(*(own[moved] for own in reached)))
        place = np.where(moved[:, None], place + step, place)
        step *= (-before / np.maximum(after - before, 1e-30)).clip(0.1, 0.5)[:, None]
        report(f"{going.sum()} classes to go, within {point.gaps.max():.2g} of the minimum")
    return point


def _whitening_for(problem: Problem) -> Whitening:
    starts = np.linspace(0, len(problem.targets) - 1, min(len(problem.targets), 2 * BLOCK_ROWS))
    sample = np.concatenate([problem.features[at : at + 1] for at in starts.astype(int)])
    return Whitening(*map(problem.devices.of_first_host, Whitening.of(sample)))


@jax.jit
@jax.vmap
def _next_step(
    moved: Array, step: Array, slope: Array, memory: optax.OptState, place: Array
) -> tuple[Array, optax.OptState]:
    uphill, updated = _LBFGS.update(slope, memory, place)
    return optax.tree.where(moved, (-jnp.asarray(uphill), updated), (step, memory))
