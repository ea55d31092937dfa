"""One sweep of coordinate descent: a line search for a, then b, of each class in turn.

A class needs only its own scores and the best other class in each row. Later classes come from one
suffix maximum per sweep and earlier ones from a running maximum, so a sweep reads the table a
fixed number of times, however many classes there are.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.calibration.objectives import Loss
from jcseg_jax.calibration.search.exact import propose
from jcseg_jax.calibration.search.line import Best, Line, logit
from jcseg_jax.calibration.search.tables import RowCounts, Table

# An improvement smaller than this, relatively, is rounding.
_MIN_GAIN = 5e-7


class Experiment(NamedTuple):
    """All that can differ between calibrations of one table, as NumPy or JAX arrays."""

    a: Any  # (classes,)
    b: Any  # (classes,)
    a_grid: Any  # sorted; the exact search uses its ends as a range
    b_grid: Any
    blend: Any  # the weight of each of the table's objectives
    class_weights: Any
    image_weights: Any  # integers; entry 0 is for padding


class Sweep(NamedTuple):
    a: Array
    b: Array
    loss_before: Array
    loss: Array


def sweep_batch(
    table: Table, experiments: Experiment, exact: bool, hits_only: bool = False
) -> Sweep:
    """One sweep for each experiment along the leading axis."""
    if len(experiments.a) > 1:
        one = partial(_sweep, table, exact=exact, hits_only=hits_only, batch_axis="experiments")
        return jax.vmap(one, axis_name="experiments")(experiments)
    # A batch of one is faster without the extra index that vmap gives to every scatter.
    alone = _sweep(table, jax.tree.map(lambda leaf: leaf[0], experiments), exact, hits_only, None)
    return jax.tree.map(lambda leaf: leaf[None], alone)


def _sweep(
    table: Table, experiment: Experiment, exact: bool, hits_only: bool, batch_axis: str | None
) -> Sweep:
    classes, rows = table.scores.shape
    labels = jnp.arange(classes, dtype=jnp.int16)
    weights = table.weigh(experiment.image_weights)
    loss = Loss(table.objectives, experiment.blend, experiment.class_weights, *table.truth(weights))
    nobody = Best(jnp.full(rows, -jnp.inf), jnp.zeros(rows, jnp.int16))

    def search(
        line: Line, row_counts: RowCounts, current: Array, grid: Array
    ) -> tuple[Array, Array, Array]:
        others = (
            propose(table, line, row_counts, loss, current, grid, batch_axis) if exact else grid
        )
        candidates = jnp.sort(jnp.append(others, current))
        losses = jax.vmap(loss.value)(*table.tally(line, row_counts, candidates, hits_only))
        now = jnp.where(candidates == current, losses, jnp.inf).min()
        # The grids need not contain the current value, so it stays unless it is beaten.
        losses = jnp.where(losses < now * (1 - _MIN_GAIN), losses, jnp.inf)
        losses = jnp.where(candidates == current, now, losses)
        return jnp.where(losses == losses.min(), candidates, jnp.inf).min(), now, losses.min()

    def look_back(later: Best, own: tuple[Array, ...]) -> tuple[Best, Best]:
        label, scores, a, b = own
        return Best(logit(scores, a, b), label).versus(later), later

    def advance(earlier: Best, own: tuple[tuple[Array, ...], Best]) -> tuple[Best, Sweep]:
        (label, scores, a, b), later = own
        rival = earlier.versus(later)
        row_counts = table.row_counts(label, rival.label, weights)
        a, before, _ = search(Line(label, scores, rival, b, True), row_counts, a, experiment.a_grid)
        b, _, after = search(Line(label, scores, rival, a, False), row_counts, b, experiment.b_grid)
        return earlier.versus(Best(logit(scores, a, b), label)), Sweep(a, b, before, after)

    columns = (labels, table.scores, experiment.a, experiment.b)
    _, later = jax.lax.scan(look_back, nobody, columns, reverse=True)
    _, steps = jax.lax.scan(advance, nobody, (columns, later))
    return Sweep(steps.a, steps.b, steps.loss_before[0], steps.loss[-1])
