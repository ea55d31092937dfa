"""Joint calibration: the loss of the final labels, and coordinate descent on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.joint.line import Best, Line, logit
from jcseg_jax.joint.meshes import on_any_mesh
from jcseg_jax.joint.objectives import Counts, Objective, class_accuracy, evaluate, hamming
from jcseg_jax.joint.truth import Tags, Truth, as_truth, by_class

A_START, A_GRID, B_GRID = -7.0, np.linspace(-12, -2, 10), np.linspace(-10, 10, 10)
# An improvement smaller than this, relatively, is rounding.
_MIN_GAIN = 5e-7


class Descent(NamedTuple):
    a: Array
    b: Array
    loss: Array
    initial_loss: Array


@on_any_mesh
def loss(
    best: Any,
    counts: Any,
    a: Any,
    b: Any,
    objective: Objective | None = None,
    temperature: float | Array | None = None,
) -> Array:
    """The loss of the labels that a calibration gives (the paper's equations 1 to 4).

        label[s] = argmax over c of 1 / (1 + exp(a[c] * best[s, c] + b[c]))
        from pixels:  1 - mean over c of hits[c] / pixels[c]
        from tags:    sum over c of (missed images[c] + false alarms[c]) / images[c]

    Args:
        best: (..., classes) scores, such as those of `top_down_max`.
        counts: The (..., classes) true pixels of each row of `best`, or `Tags`.
        a, b: The (classes,) slopes, which are negative, and offsets. A number serves all classes.
        objective: A function of `objectives.Counts`, in place of the paper's losses.
        temperature: Smooths the argmax to a softmax, so that the loss has a gradient.

    Example:
        >>> best, counts = [[2.0, 0.0], [2.0, 1.5]], [[90, 0], [0, 10]]  # class 1 never wins
        >>> float(jax.jit(loss)(best, counts, a=-7, b=0))
        0.5
    """
    scores, truth, a, b, objective = _prepare(best, counts, a, b, objective)
    logits = logit(scores, a[:, None], b[:, None])
    if temperature is None:
        claims = jax.nn.one_hot(logits.argmax(axis=0), len(logits), dtype=jnp.int32, axis=0)
    else:
        claims = jax.nn.softmax(logits / temperature, axis=0)
    return evaluate(objective, truth.with_totals(*truth.outcome(claims)))


@on_any_mesh
def line_search(
    best: Any,
    counts: Any,
    a: Any,
    b: Any,
    label: int | Array,
    a_grid: Any = A_GRID,
    b_grid: Any = B_GRID,
    objective: Objective | None = None,
    rival: Best | None = None,
) -> Descent:
    """Gives one class the best `a` of a grid, and then the best `b`.

        a[label] = argmin over the grid of loss(best, counts, a, b), and then b[label] likewise

    A row goes to the class or to its best rival, and changes hands at most once along a grid. So
    one histogram of those changes gives the loss at all candidates.

    Args:
        best, counts, a, b, objective: As for `loss`.
        label: The class.
        a_grid, b_grid: The candidates. The current value stays unless one of them beats it.
            A function of the `Line`, the truth and the current value may propose them.
        rival: The best other class in each row, if it is already known.

    Example:
        >>> best, counts = [[2.0, 0.0], [2.0, 1.5]], [[90, 0], [0, 10]]
        >>> fit = jax.jit(line_search)(best, counts, a=-7, b=0, label=1)
        >>> fit.a.tolist(), float(fit.loss)
        ([-7.0, -12.0], 0.0)
    """
    scores, truth, a, b, objective = _prepare(jax.lax.stop_gradient(best), counts, a, b, objective)
    if rival is None:
        others = logit(scores, a[:, None], b[:, None]).at[label].set(-jnp.inf)
        rival = Best(others.max(axis=0), others.argmax(axis=0))
    hits_only = _ignores_false_alarms(objective, len(scores))

    def search(line: Line, current: Array, grid: Any) -> tuple[Array, Array, Array]:
        grid = grid(line, truth, current) if callable(grid) else jnp.asarray(grid, jnp.float32)
        candidates = jnp.sort(jnp.append(grid, current))
        losses = jax.vmap(lambda *tally: evaluate(objective, truth.with_totals(*tally)))(
            *truth.tally(line, candidates, hits_only)
        )
        now = jnp.where(candidates == current, losses, jnp.inf).min()
        losses = jnp.where(losses < now - _MIN_GAIN * abs(now), losses, jnp.inf)
        losses = jnp.where(candidates == current, now, losses)
        return candidates[losses.argmin()], now, losses.min()

    label = jnp.asarray(label)
    slope, before, _ = search(Line(label, scores[label], rival, b[label], True), a[label], a_grid)
    offset, _, after = search(Line(label, scores[label], rival, slope, False), b[label], b_grid)
    return Descent(a.at[label].set(slope), b.at[label].set(offset), after, before)


@on_any_mesh
def calibrate(
    best: Any,
    counts: Any,
    a: Any = A_START,
    b: Any = 0.0,
    a_grid: Any = A_GRID,
    b_grid: Any = B_GRID,
    objective: Objective | None = None,
    max_sweeps: int | Array = 50,
) -> Descent:
    """Coordinate descent on `loss`: sweeps of `line_search` over the classes, until none moves.

        a, b = a local minimum on the grids of loss(best, counts, a, b)

    A class's rival among later classes comes from one suffix maximum a sweep, and among earlier
    ones from a running maximum. So a sweep reads each score a fixed number of times.

    Args:
        best, counts, objective: As for `loss`.
        a, b: The start. It and the grids are the paper's by default.
        a_grid, b_grid: As for `line_search`.
        max_sweeps: The most sweeps. There is at least one.

    Example:
        >>> fit = jax.jit(calibrate)([[2.0, 0.0], [2.0, 1.5]], [[90, 0], [0, 10]])
        >>> float(fit.initial_loss), float(fit.loss)
        (0.5, 0.0)
    """
    scores, truth, a, b, objective = _prepare(jax.lax.stop_gradient(best), counts, a, b, objective)
    labels, rows = jnp.arange(len(scores), dtype=jnp.int16), scores.shape[1]
    nobody = Best(jnp.full(rows, -jnp.inf, jnp.float32), jnp.zeros(rows, jnp.int16))
    no_rival = nobody if isinstance(truth, Tags) else nobody._replace(pixels=truth.counts[0])

    def claim(label: Array, at: Descent) -> Best:
        return Best(logit(scores[label], at.a[label], at.b[label]), label)

    def advance(state: tuple[Best, Best, Descent], step: tuple[Array, Best]) -> tuple[Any, Array]:
        (earlier, rival, at), (label, later) = state, step
        rival = truth.looked_up(earlier.versus(later), last=rival)
        at = line_search(scores.T, truth, at.a, at.b, label, a_grid, b_grid, objective, rival)
        return (earlier.versus(claim(label, at)), rival, at), at.initial_loss

    def sweep(state: tuple[Array, Descent, Array]) -> tuple[Array, Descent, Array]:
        done, start, _ = state

        def look_back(later: Best, label: Array) -> tuple[Best, Best]:
            return claim(label, start).versus(later), later

        _, later = jax.lax.scan(look_back, nobody, labels, reverse=True)
        (*_, end), losses = jax.lax.scan(advance, (nobody, no_rival, start), (labels, later))
        end = end._replace(initial_loss=jnp.where(done == 0, losses[0], start.initial_loss))
        has_moved = jnp.any((end.a != start.a) | (end.b != start.b))
        return done + 1, end, has_moved & (done + 1 < max_sweeps)

    first = jnp.array(0), Descent(a, b, jnp.float32(0), jnp.float32(0)), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], sweep, first)[1]


def _prepare(
    best: Any, counts: Any, a: Any, b: Any, objective: Objective | None
) -> tuple[Array, Truth, Array, Array, Objective]:
    if isinstance(objective, str):
        raise TypeError(f"objective takes a function, such as `joint.objectives.{objective}`.")
    scores, truth = by_class(best), as_truth(counts)
    is_weak = isinstance(truth, Tags)
    shape = (truth.tags.shape[1], len(truth.images)) if is_weak else truth.counts.shape  # type: ignore[union-attr]
    if shape != scores.shape:
        raise ValueError(f"best has {scores.shape} classes and rows, but the truth has {shape}.")
    a, b = (jnp.broadcast_to(jnp.asarray(value, jnp.float32), len(scores)) for value in (a, b))
    return scores, truth, a, b, objective or (hamming if is_weak else class_accuracy)


def _ignores_false_alarms(objective: Objective, classes: int) -> bool:
    """Then they need not be counted."""
    ones = np.ones(classes, np.float32)
    program = jax.make_jaxpr(lambda counts: objective(counts))(Counts.of(ones, ones, ones, ones[0]))
    read = [*program.jaxpr.outvars, *(value for step in program.eqns for value in step.invars)]
    return not any(value is program.jaxpr.invars[1] for value in read)
