"""L-BFGS with one pass over all rows a step, for SVMs that would overfit any working set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy  # Its parts load on first use.
from jaxtyping import Array

from jcseg_jax.regions.svm.problem import BLOCK_ROWS, Point, Problem
from jcseg_jax.runtime.devices import round_up
from jcseg_jax.runtime.progress import Report

_MAX_PASSES = 400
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


def overfits(problem: Problem, rows: int) -> bool:
    """Whether the noise in a sample of so many rows would outweigh the regularisation."""
    first = problem.features[:_GLIMPSE_ROWS].astype(np.float32)
    square = problem.devices.of_first_host(np.square(first).sum() / max(len(first), 1))
    return bool(problem.strengths.min() * rows < _SAFE_SAMPLE * square * len(problem.strengths))


def solve_by_passes(problem: Problem, start: np.ndarray, report: Report) -> Point:
    """Stops when only a few classes are not yet within the tolerance, and leaves those to mining.

    A class whose step was too long tries a shorter one in the next pass, while the others go on.
    """
    point, _ = problem.measure(start)
    whiten = _whitening(problem)
    # `place` and `step` are in whitened coordinates.
    place, step, moved = np.zeros_like(start), np.zeros_like(start), np.ones(len(start), bool)
    memory = jax.vmap(_LBFGS.init)(place)
    for _ in range(_MAX_PASSES):
        slope = whiten(point.gradient)
        step, memory = _next_step(moved, step, slope, memory, place)
        trial = point.weights + whiten(step := np.array(step))
        going = (point.gaps > problem.tolerance) & (trial != point.weights).any(axis=1)
        if going.sum() <= min(_LEFT, len(start) // 4):
            break
        classes = np.argsort(~going, kind="stable")[: round_up(going.sum(), _CLASS_STEP)]
        reached = point.updated(classes, problem.of_classes(classes).measure(trial[classes])[0])

        before, after = ((at * step).sum(axis=1) for at in (slope, whiten(reached.gradient)))
        # Near the minimum, rounding hides a fall in the objective, but not in its slope.
        level = reached.objectives < point.objectives * (1 + _ROUNDING)
        moved = going & ((reached.objectives < point.objectives) | (level & (after < -before)))
        point = point.updated(moved, Point(*(field[moved] for field in reached)))
        place = np.where(moved[:, None], place + step, place)
        step *= (-before / np.maximum(after - before, 1e-30)).clip(0.1, 0.5)[:, None]
        report(f"{going.sum()} classes to go, within {point.gaps.max():.2g} of the minimum")
    return point


def _whitening(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """Shortens the steps along the features' principal axes, where the objective curves most."""
    starts = np.linspace(0, len(problem.targets) - 1, min(len(problem.targets), 2 * BLOCK_ROWS))
    sample = np.concatenate([problem.features[at : at + 1] for at in starts.astype(int)])
    rows = np.pad(sample.astype(np.float32), ((0, 0), (0, 1)), constant_values=1)
    axes = rows[np.linspace(0, len(rows) - 1, min(_AXES, *rows.shape)).astype(int)].T
    for _ in range(2):
        axes = scipy.linalg.qr(rows.T @ (rows @ axes), mode="economic")[0]
    along = rows @ axes
    variances, turn = scipy.linalg.eigh(along.T @ along / len(rows))
    axes, variances = map(problem.devices.of_first_host, (axes @ turn, variances.clip(0)))
    curvatures = problem.strengths[:, None] + _CURVED * variances[None]
    gains = np.sqrt(curvatures[:, :1] / curvatures)
    return lambda vectors: vectors + ((vectors @ axes) * (gains - 1)) @ axes.T


@jax.jit
@jax.vmap
def _next_step(
    moved: Array, step: Array, slope: Array, memory: optax.OptState, place: Array
) -> tuple[Array, optax.OptState]:
    uphill, updated = _LBFGS.update(slope, memory, place)
    return optax.tree.where(moved, (-jnp.asarray(uphill), updated), (step, memory))
