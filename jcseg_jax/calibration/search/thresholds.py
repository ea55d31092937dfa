"""Moves each class's offset just as far as its area, its recall or its precision needs.

A class wins the rows in which its lead over its best rival passes a threshold. Each class in turn
gets the threshold that meets its targets, until none moves. For areas, that is coordinate ascent on
the dual of a transport problem, so the result has the highest sum of logits that those areas allow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jcseg_jax.calibration.search.tables import histogram

_BINS, _LEVELS, _MOST_SWEEPS = 255, 3, 60
# An area within this share of its target is met.
_CLOSE = 1e-3
# A class that its scores rule out by more than this stays out.
_REACH = 200.0


class Targets(NamedTuple):
    """For each class. A floor of 0 asks for nothing."""

    area: Any  # whether its predicted area is to be its true one
    recall: Any
    precision: Any


class Rows(NamedTuple):
    scores: Float[Array, "classes rows"]
    labels: Integer[Array, " rows"]


def offsets_for(rows: Rows, weights: Array, sigmoids: Array, targets: Targets) -> Array:
    """What to add to each `b`. Targets that cannot be met are not, so check the result."""
    logits = -(rows.scores * sigmoids[0][:, None] + sigmoids[1][:, None])
    nobody, classes = jnp.full(logits.shape[1], -jnp.inf), jnp.arange(len(logits))

    def advance(earlier: Array, own: tuple[Any, ...]) -> tuple[Array, Array]:
        label, logit, offset, later, wanted = own
        lead = (logit - jnp.maximum(earlier, later)).clip(-_REACH, _REACH)
        offset = _threshold(lead, weights, weights * (rows.labels == label), offset, wanted)
        return jnp.maximum(earlier, logit - offset), offset

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, offsets, _ = state
        moved = logits - offsets[:, None]
        _, later = jax.lax.scan(lambda m, x: (jnp.maximum(m, x), m), nobody, moved, reverse=True)
        _, found = jax.lax.scan(advance, nobody, (classes, logits, offsets, later, targets))
        return count + 1, found, (found != offsets).any()

    start = jnp.array(0), jnp.zeros(len(logits)), jnp.array(True)
    return jax.lax.while_loop(lambda s: s[2] & (s[0] < _MOST_SWEEPS), sweep, start)[1]


@jax.jit
def offsets_for_each(rows: Rows, weights: Array, sigmoids: Array, targets: Targets) -> Array:
    """For experiments along the first axis. One alone skips the classes that need no move."""
    if len(weights) > 1:
        return jax.vmap(offsets_for, (None, 0, 0, 0))(rows, weights, sigmoids, targets)
    return offsets_for(rows, *jax.tree.map(lambda own: own[0], (weights, sigmoids, targets)))[None]


def _threshold(lead: Array, weights: Array, own: Array, now: Array, wanted: Targets) -> Array:
    """The nearest to `now` that meets the targets. Floors go before the area."""
    truth, slack = own.sum(), 1e-6
    called, hits = (jnp.where(lead > now, one, 0).sum() for one in (weights, own))
    misses_recall, misses_precision = hits < wanted.recall * truth, hits < wanted.precision * called
    misses_precision |= (wanted.precision > 0) & (called == 0)
    misses_area = wanted.area & (jnp.abs(called - truth) > _CLOSE * truth)

    def meets_floors(called: Array, hits: Array) -> Array:
        is_precise = (hits >= wanted.precision * called * (1 + slack)) & (called > 0)
        has_recall = hits >= jnp.minimum(wanted.recall * (1 + slack), 1) * truth
        return has_recall & (is_precise | (wanted.precision == 0))

    misses_floor = misses_recall | misses_precision
    is_lowered = jnp.where(misses_floor, misses_recall | (called == 0), called < truth)

    def stops(called: Array, hits: Array) -> Array:
        is_there = jnp.where(is_lowered, called >= truth, called <= truth)
        # On the way to an area, the last threshold within the floors is as far as it may go.
        return jnp.where(
            misses_floor, meets_floors(called, hits), is_there | ~meets_floors(called, hits)
        )

    def moved() -> Array:
        before, after, found = _first(lead, weights, own, now, is_lowered, stops)
        called, hits = (jnp.where(lead > after, one, 0).sum() for one in (weights, own))
        # Rows come in lumps, and always passing the area would never settle.
        is_nearer = jnp.abs(called - truth) < jnp.abs(
            jnp.where(lead > before, weights, 0).sum() - truth
        )
        takes = meets_floors(called, hits) & (misses_floor | is_nearer)
        return jnp.where(found, jnp.where(takes, after, before), now)

    return jax.lax.cond((misses_floor | misses_area) & (truth > 0), moved, lambda: now)


def _first(
    lead: Array,
    weights: Array,
    own: Array,
    start: Array,
    is_lowered: Array,
    stops: Callable[[Array, Array], Array],
) -> tuple[Array, Array, Array]:
    """The thresholds just before and after the first at which the search stops, and if it does.

    Sorting is slow under XLA, so a histogram is refined instead.
    """
    sign = jnp.where(is_lowered, -1, 1)
    places, is_won = sign * (lead - start), lead > start
    changes = [-sign * jnp.where(is_won != is_lowered, one, 0) for one in (weights, own)]
    base = [jnp.where(is_won, one, 0).sum() for one in (weights, own)]

    def refine(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        low, width = span[0], span[1] / _BINS
        bins = jnp.ceil((places - low) / width).clip(0, _BINS + 1).astype(jnp.int32)
        sums = (jnp.cumsum(histogram(bins, one, _BINS + 2))[1:-1] for one in changes)
        is_stop = stops(*map(jnp.add, base, sums))
        at = jnp.where(is_stop.any(), is_stop.argmax(), _BINS - 1)
        return (low + at * width, width), is_stop.any()

    reach = 1.001 * jnp.where(weights > 0, places, 0).max() + 1e-6
    (low, width), found = jax.lax.scan(refine, (jnp.zeros(()), reach), length=_LEVELS)
    # A round number between two rows, so that rounding neither moves one across nor changes it.
    passed = jnp.where((weights > 0) & (places <= low + width), places, 0).max()
    last = jnp.where((weights > 0) & (places < passed), places, 0).max()
    ahead = jnp.where((weights > 0) & (places > passed), places, passed + 1).min()

    def between(near: Array, far: Array) -> Array:
        step = jnp.ldexp(1.0, jnp.frexp(far - near)[1] - 3)
        return jnp.round((start + sign * (near + far) / 2) / step) * step

    return jnp.where(last > 0, between(last, passed), start), between(passed, ahead), found[0]
