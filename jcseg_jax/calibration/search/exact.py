"""The best value of one parameter, from the breakpoints of the piecewise-constant loss.

Sorting is slow under XLA, so the line is first cut into bins. The loss is exact at their edges and
has a lower bound inside each. Only the events of bins that could beat the best edge are sorted.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.calibration.goals import Goal
from jcseg_jax.joint.line import Line, logit
from jcseg_jax.joint.objectives import evaluate
from jcseg_jax.joint.truth import Tags, Truth, histogram, least

_BINS = 1024
# Breakpoints closer than this, relatively, differ only by rounding.
_RESOLUTION = 1e-6
# A new value keeps this far from the ends of its stretch, where there is room.
_CLEARANCE = 0.5
# b moves at most this far at a time, so a class that its scores rule out stays out.
_REACH = 2000


class Events(NamedTuple):
    """Changes to a class's counts as the free parameter rises past `position`."""

    position: Array
    label: Array
    change: Array  # (events, 2): in hits and in false alarms


def propose(
    goal: Goal, a_range: Array, is_real: Array, line: Line, truth: Truth, current: Array
) -> Array:
    """Two values, of which one is the best in `a_range` (for a) or within reach (for b)."""
    if line.moves_a:
        breakpoints = -(line.rival.logit + line.fixed) / jnp.where(line.scores == 0, 1, line.scores)
        low, high = a_range[0], a_range[-1]
    else:
        breakpoints = logit(line.scores, line.fixed, line.rival.logit)
        real = jnp.where(is_real, breakpoints, current).clip(current - _REACH, current + _REACH)
        margin = 1 + 1e-3 * jnp.abs(real).max()
        low, high = real.min() - margin, real.max() + margin
    at_low, at_high = line.wins(low), line.wins(high)
    never = jnp.where(at_low, jnp.inf, -jnp.inf)
    switch = jnp.where(at_low != at_high, jnp.clip(breakpoints, low, high), never)
    events = _events(truth, line, switch, at_high & ~at_low)
    happens = jnp.isfinite(events.position) & events.change.any(axis=1)
    bin_of = jnp.clip((events.position - low) * (_BINS / (high - low)), 0, _BINS - 1)
    bin_of = jnp.where(happens, bin_of, _BINS).astype(jnp.int32)

    # The counts at each edge, and in each bin if only its favourable events happened.
    start = jnp.stack(truth.tally(line, low[None]), axis=-1)
    favourable = jnp.where(events.change * jnp.array([[1, -1]]) > 0, events.change, 0)
    changes, classes = jnp.hstack([events.change, favourable]), start.shape[1]
    sums = histogram(bin_of * classes + events.label, changes, (_BINS + 1) * classes)
    sums = sums.reshape(_BINS + 1, classes, 4)[:_BINS]
    edges = jnp.cumsum(jnp.concatenate([start, sums[..., :2]]), axis=0)
    losses_of = jax.vmap(lambda counts: evaluate(goal, truth.with_totals(*counts.T)))
    edge_losses, hopes = losses_of(edges), losses_of(edges[:-1] + sums[..., 2:])

    # An edge's loss holds up to the nearest breakpoints on either side.
    first, last = (sign * least(bin_of, sign * events.position, _BINS + 1)[:-1] for sign in (1, -1))
    left = jax.lax.cummax(jnp.append(low, last))
    right = jax.lax.cummin(jnp.append(first, high), reverse=True)
    best_edge, edge_loss = _pick(edge_losses, left, right, current)
    promising = jnp.append(hopes < edge_loss, False)[bin_of]

    def part_of(labels: Array, tallies: Array) -> Array:
        counts = truth.with_totals(*tallies.T)
        return goal(counts._replace(truth=counts.truth[labels]), labels)

    def inside(capacity: int) -> Array:
        slots = jnp.where(promising, jnp.cumsum(promising) - 1, capacity)
        chosen = jnp.full(capacity, -1).at[slots].set(jnp.arange(len(slots)), mode="drop")
        position = jnp.where(chosen >= 0, events.position[chosen], jnp.inf)
        position, chosen = jax.lax.sort((position, chosen), num_keys=1)
        bins = jnp.where(chosen >= 0, bin_of[chosen], _BINS)
        steps = _steps(bins, events.label[chosen], events.change[chosen], edges, part_of)
        losses = edge_losses[bins] + _sums_within(bins, steps)
        same_bin = (bins[:-1] == bins[1:]) & (bins[1:] < _BINS)
        return _pick(
            jnp.where(same_bin, losses[:-1], jnp.inf), position[:-1], position[1:], current
        )[0]

    capacities = sorted({min(len(bin_of), max(256, len(bin_of) >> shift)) for shift in (7, 4, 0)})
    fitting = jnp.sum(promising.sum() > jnp.array(capacities))
    best_inside = jax.lax.switch(fitting, [partial(inside, size) for size in capacities])
    return jnp.stack([best_edge, best_inside])


def _events(truth: Truth, line: Line, switch: Array, rising: Array) -> Events:
    if isinstance(truth, Tags):
        # A class vanishes from an image at most once along the line, and returns at most once.
        since, until = truth.absences(line, switch, rising)
        labels = jnp.indices(since.shape)[0].ravel()
        change = jnp.stack([(stake * (since < until)).ravel() for stake in truth.stakes()], axis=1)
        halves = Events(since.ravel(), labels, -change), Events(until.ravel(), labels, change)
    else:
        # A row whose winner changes is one event for the class and one for its rival.
        moving, rivals, sizes = (jnp.where(rising, stake, -stake) for stake in truth.stakes(line))
        gain, loss = (jnp.stack([hits, sizes - hits], axis=1) for hits in (moving, rivals))
        label = jnp.full_like(line.rival.label, line.label)
        halves = Events(switch, label, gain), Events(switch, line.rival.label, -loss)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves)


def _steps(
    bins: Array, labels: Array, changes: Array, edges: Array, part_of: Callable[..., Array]
) -> Array:
    """What each of the sorted events adds to the loss, which depends on its class's counts then."""
    keys = labels.astype(jnp.int32) * (_BINS + 1) + bins
    group, order = jax.lax.sort((keys, jnp.arange(len(bins))), num_keys=1)
    running = jnp.zeros_like(changes).at[order].set(_sums_within(group, changes[order]))
    after = edges[bins, labels] + running
    return part_of(labels, after) - part_of(labels, after - changes)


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
