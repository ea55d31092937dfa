"""The best value of one parameter, from the breakpoints of the piecewise-constant loss.

Sorting is slow under XLA, so the line is first cut into bins. The loss is exact at their edges and
has a lower bound inside each. Only the events of bins that could beat the best edge are sorted.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.calibration.objectives import Loss
from jcseg_jax.calibration.search.line import Events, Line
from jcseg_jax.calibration.search.tables import RowCounts, Table, extremes, histogram

_BINS = 1024
# Breakpoints closer than this, relatively, differ only by rounding.
_RESOLUTION = 1e-6
# A new value keeps this far from the ends of its stretch, where there is room.
_CLEARANCE = 0.5
# b moves at most this far at a time, so a class that its scores rule out stays out.
_REACH = 2000


def propose(
    table: Table,
    line: Line,
    row_counts: RowCounts,
    loss: Loss,
    current: Array,
    a_range: Array,
    batch_axis: str | None,
) -> Array:
    """Two values, of which one is the best in `a_range` (for a) or within reach (for b)."""
    breakpoints = line.breakpoints()
    if line.moves_a:
        low, high = a_range[0], a_range[-1]
    else:
        real = jnp.where(table.image > 0, breakpoints, current)
        real = real.clip(current - _REACH, current + _REACH)
        margin = 1 + 1e-3 * jnp.abs(real).max()
        low, high = real.min() - margin, real.max() + margin
    at_low, at_high = line.wins(low), line.wins(high)
    switch = jnp.where(
        at_low != at_high, jnp.clip(breakpoints, low, high), jnp.where(at_low, jnp.inf, -jnp.inf)
    )
    events = table.events(line, row_counts, switch, at_high & ~at_low)
    happens = jnp.isfinite(events.position) & ((events.hits != 0) | (events.false_alarms != 0))
    bin_of = jnp.clip((events.position - low) * (_BINS / (high - low)), 0, _BINS - 1)
    bin_of = jnp.where(happens, bin_of, _BINS).astype(jnp.int32)

    start = jnp.stack(table.tally(line, row_counts, low[None]), axis=-1)
    edge_counts, hopes = _bin_counts(events, bin_of, start)
    value = jax.vmap(lambda counts: loss.value(counts[:, 0], counts[:, 1]))
    edge_losses = value(edge_counts)
    best_edge, edge_loss = _pick(edge_losses, *_edge_stretches(events, bin_of, low, high), current)

    promising = jnp.append(value(hopes) < edge_loss, False)[bin_of]
    capacities = sorted({min(len(bin_of), max(256, len(bin_of) >> shift)) for shift in (7, 4, 0)})
    # One choice for the whole batch: under vmap, a choice per experiment would run every branch.
    needed = jax.lax.pmax(promising.sum(), batch_axis) if batch_axis else promising.sum()
    search = partial(
        _inside_bins, events, bin_of, promising, edge_counts, edge_losses, loss, current
    )
    inside = jax.lax.switch(
        jnp.sum(needed > jnp.array(capacities)), [partial(search, size) for size in capacities]
    )
    return jnp.stack([best_edge, inside])


def _bin_counts(events: Events, bin_of: Array, start: Array) -> tuple[Array, Array]:
    """Counts at each edge, and in each bin if only its favourable events happened."""
    classes = start.shape[1]
    changes = [events.hits, events.false_alarms]
    changes += [jnp.maximum(events.hits, 0), jnp.minimum(events.false_alarms, 0)]
    cells = bin_of * classes + events.label
    sums = jnp.stack(
        [histogram(cells, change, (_BINS + 1) * classes) for change in changes], axis=1
    )
    sums = sums.reshape(_BINS + 1, classes, 4)[:_BINS]
    edges = jnp.cumsum(jnp.concatenate([start, sums[..., :2]]), axis=0)
    return edges, edges[:-1] + sums[..., 2:]


def _edge_stretches(events: Events, bin_of: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The nearest breakpoints on either side of each edge."""
    first, last = extremes(bin_of, events.position, _BINS + 1)
    left = jax.lax.cummax(jnp.append(low, last[:_BINS]))
    return left, jax.lax.cummin(jnp.append(first[:_BINS], high), reverse=True)


def _inside_bins(
    events: Events,
    bin_of: Array,
    promising: Array,
    edge_counts: Array,
    edge_losses: Array,
    loss: Loss,
    current: Array,
    capacity: int,
) -> Array:
    """The best value between two events of one promising bin."""
    slot = jnp.where(promising, jnp.cumsum(promising) - 1, capacity)
    chosen = jnp.full(capacity, -1).at[slot].set(jnp.arange(len(slot)), mode="drop")
    position = jnp.where(chosen >= 0, events.position[chosen], jnp.inf)
    position, chosen = jax.lax.sort((position, chosen), num_keys=1)
    bins = jnp.where(chosen >= 0, bin_of[chosen], _BINS)
    labels = events.label[chosen].astype(jnp.int32)
    changes = jnp.stack([events.hits[chosen], events.false_alarms[chosen]], axis=1)
    changes = jnp.where(chosen[:, None] >= 0, changes, 0)

    # An event changes one class's part of the loss, by an amount that depends on its counts then.
    group, order = jax.lax.sort((labels * (_BINS + 1) + bins, jnp.arange(capacity)), num_keys=1)
    running = jnp.zeros_like(changes).at[order].set(_sums_within(group, changes[order]))
    after = edge_counts[bins, labels] + running
    before = after - changes
    steps = loss.parts(after[:, 0], after[:, 1], labels) - loss.parts(
        before[:, 0], before[:, 1], labels
    )
    losses = edge_losses[bins] + _sums_within(bins, steps[:, None])[:, 0]
    same_bin = (bins[:-1] == bins[1:]) & (bins[1:] < _BINS)
    return _pick(jnp.where(same_bin, losses[:-1], jnp.inf), position[:-1], position[1:], current)[0]


def _sums_within(group: Array, values: Array) -> Array:
    """Running sums that start again wherever the sorted `group` changes."""
    sums = jnp.cumsum(values, axis=0)
    starts = jnp.where(group != jnp.roll(group, 1), jnp.arange(len(group)), 0)
    return sums - (sums - values)[jax.lax.cummax(starts)]


def _pick(losses: Array, left: Array, right: Array, current: Array) -> tuple[Array, Array]:
    """A value in the stretch of lowest loss, as near to the current one as is safe."""
    usable = right - left > _RESOLUTION * (jnp.abs(left) + jnp.abs(right))
    losses = jnp.where(usable, losses, jnp.inf)
    clearance = jnp.minimum((right - left) / 2, _CLEARANCE)
    values = jnp.clip(current, left + clearance, right - clearance)
    lowest = losses.min()
    nearest = jnp.argmin(jnp.where(losses == lowest, jnp.abs(values - current), jnp.inf))
    return jnp.where(jnp.isfinite(lowest), values[nearest], current), lowest
