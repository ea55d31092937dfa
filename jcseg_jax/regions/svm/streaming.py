"""L-BFGS with one pass over all rows a step, for SVMs that would overfit any working set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy  # Its parts load on first use.
from jaxtyping import Array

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


class Measured(NamedTuple):
    objectives: np.ndarray
    gradient: np.ndarray
    gaps: np.ndarray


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


def solve_by_passes(
    start: np.ndarray,
    at_start: Measured,
    measure: Callable[[np.ndarray, np.ndarray], Measured],
    whiten: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
    report: Report,
) -> tuple[np.ndarray, Measured]:
    """Solves all but the few slowest classes. `measure(weights, classes)` makes a pass for those.

    A class whose step was too long tries a shorter one in the next pass, while the others go on.
    """
    weights, found = start.copy(), Measured(*map(np.copy, at_start))
    # `place` and `step` are in whitened coordinates.
    place, step, moved = np.zeros_like(start), np.zeros_like(start), np.ones(len(start), bool)
    memory = jax.vmap(_LBFGS.init)(place)
    for _ in range(MAX_PASSES):
        slope = whiten(found.gradient)
        step, memory = _next_step(moved, step, slope, memory, place)
        trial = weights + whiten(step := np.array(step))
        going = (found.gaps > tolerance) & (trial != weights).any(axis=1)
        if going.sum() <= min(_LEFT, len(start) // 4):
            break
        classes = np.argsort(~going, kind="stable")[: round_up(going.sum(), _CLASS_STEP)]
        reached = Measured(*map(np.copy, found))
        for whole, own in zip(reached, measure(trial[classes], classes), strict=True):
            whole[classes] = own

        before, after = ((own * step).sum(axis=1) for own in (slope, whiten(reached.gradient)))
        # Near the minimum, rounding hides a fall in the objective, but not in its slope.
        level = reached.objectives < found.objectives * (1 + _ROUNDING)
        moved = going & ((reached.objectives < found.objectives) | (level & (after < -before)))
        for kept, new in zip(
            (weights, place, *found), (trial, place + step, *reached), strict=True
        ):
            kept[moved] = new[moved]
        step *= (-before / np.maximum(after - before, 1e-30)).clip(0.1, 0.5)[:, None]
        report(f"{going.sum()} classes to go, within {found.gaps.max():.2g} of the minimum")
    return weights, found


@jax.jit
@jax.vmap
def _next_step(
    moved: Array, step: Array, slope: Array, memory: optax.OptState, place: Array
) -> tuple[Array, optax.OptState]:
    uphill, updated = _LBFGS.update(slope, memory, place)
    return optax.tree.where(moved, (-jnp.asarray(uphill), updated), (step, memory))
