"""The two kinds of truth, and how hits and false alarms are counted on each.

A row is a superpixel, or a pixel of dense scores. Rows lie along the last axis. Counts are
integers, so they do not depend on the order of summation, and with it on batching or sharding.
GPUs also scatter integers into a few bins far faster than floats.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.joint.line import Best, Line
from jcseg_jax.joint.objectives import Counts

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LANES = 4


class Pixels(NamedTuple):
    """The truth under full supervision."""

    counts: Array  # (classes, rows)
    sizes: Array  # (rows,): pixels that are not void
    weights: Array  # (rows,): how often each counts
    areas: Array  # (classes,)
    unit: Array  # the pixels that a count of one stands for

    @classmethod
    def of(cls, counts: Any) -> "Pixels":
        """From (..., classes) counts. Fractions, and totals beyond 2^30, get another unit."""
        counts = by_class(counts)
        exponent = jnp.frexp(counts.sum())[1] - 30
        unit = jnp.ldexp(1.0, jnp.where((counts % 1).any(), exponent, exponent.clip(min=0)))
        fraction, whole = jnp.modf(counts / unit)
        # Rows round up at evenly spread fractions, so that small counts are not lost.
        cutoffs = jnp.arange(counts.shape[1])[None] % 1024 * 633 % 1024 / 1024
        counts = whole.astype(jnp.int32) + (fraction > cutoffs)
        sizes, areas = (counts.sum(axis, jnp.int32) for axis in range(2))
        return cls(counts, sizes, jnp.ones_like(sizes), areas, unit.astype(jnp.float32))

    def weighted(self, weights: Array) -> "Pixels":
        areas = jax.lax.map(lambda counts: jnp.sum(counts * weights), self.counts)
        return self._replace(weights=weights, areas=areas)

    def with_totals(self, hits: Array, false_alarms: Array) -> Counts:
        counts = hits, false_alarms, self.areas, self.areas.sum()
        return Counts.of(*(self.unit * count for count in counts))

    def outcome(self, claims: Array) -> tuple[Array, Array]:
        """Hits and false alarms, from the (classes, rows) share of each row that a class claims."""
        claims = claims * self.weights[None]
        hits = (claims * self.counts).sum(axis=1)
        return hits, (claims * self.sizes[None]).sum(axis=1) - hits

    def looked_up(self, rival: Best, last: Best) -> Best:
        """`rival` with its pixels. Most rows keep the `last` rival, and skip a slow look-up."""
        assert last.pixels is not None
        is_kept = rival.label == last.label
        fresh = self._pixels_of(jnp.where(is_kept, 0, rival.label))
        return rival._replace(pixels=jnp.where(is_kept, last.pixels, fresh))

    def _pixels_of(self, labels: Array) -> Array:
        return jnp.take_along_axis(self.counts, labels.astype(jnp.int32)[None], 0, **_IN_BOUNDS)[0]

    def stakes(self, line: Line) -> list[Array]:
        """For each row: the class's pixels, the rival's pixels, and all pixels."""
        rivals = line.rival.pixels
        rivals = self._pixels_of(line.rival.label) if rivals is None else rivals
        counts = self.counts[line.label], rivals, self.sizes
        return [count * self.weights for count in counts]

    def tally(self, line: Line, candidates: Array, hits_only: bool = False) -> tuple[Array, Array]:
        """(candidates, classes) hits and false alarms at each of the sorted candidates."""
        classes, bins = len(self.counts), len(candidates) + 1
        cells = (line.rising() * bins + line.count_wins(candidates)) * classes + line.rival.label
        # One pass adds all of a row's counts, since finding its cell takes longer than adding.
        stakes = jnp.stack(self.stakes(line)[: 2 if hits_only else 3], axis=1)
        sums = histogram(_in_lanes(cells), stakes, 2 * bins * classes * _LANES)
        sums = sums.reshape(2, bins, classes, _LANES, -1).sum(axis=3)
        at_least = jax.lax.cumsum(sums, axis=1, reverse=True)
        won = at_least[0, 1:] + at_least[1, :0:-1]
        won, kept = won.sum(axis=1), at_least[:, 0].sum(axis=0)[None] - won
        hits = kept[..., 1].at[:, line.label].set(won[:, 0])
        if hits_only:
            return hits, jnp.zeros_like(hits)
        return hits, kept[..., 2].at[:, line.label].set(won[:, 2]) - hits


class Tags(NamedTuple):
    """The truth under weak supervision, which takes the place of `counts`.

    Args:
        tags: (images, classes) booleans.
        images: The image of each row of `best`, and -1 for padding and inner nodes.
        weights: (images,) integers that say how often each counts. By default, once.

    Example:
        >>> from jcseg_jax.joint import loss
        >>> truth = Tags(tags=[[True, True]], images=[0, 0])  # one image of two superpixels
        >>> float(jax.jit(loss)([[2.0, 0.0], [2.0, 1.5]], truth, a=-7, b=0))  # class 1 is missed
        1.0
    """

    tags: Any
    images: Any
    weights: Any = 1

    def with_totals(self, hits: Array, false_alarms: Array) -> Counts:
        counts = hits, false_alarms, self.stakes()[0].sum(axis=1), self.weights.sum()
        return Counts.of(*(count.astype(jnp.float32) for count in counts))

    def outcome(self, claims: Array) -> tuple[Array, Array]:
        """An image has a class as far as any of its rows has."""
        claimed = jax.ops.segment_max(claims.T, self.images, len(self.tags)).clip(min=0).T
        hits, false_alarms = ((claimed * stake).sum(axis=1) for stake in self.stakes())
        return hits, false_alarms

    def looked_up(self, rival: Best, last: Best) -> Best:
        """Tags have no pixels to look up."""
        return rival

    def stakes(self) -> list[Array]:
        """(classes, images): what finding a class in an image adds to hits and to false alarms."""
        return [has.T * self.weights[None] for has in (self.tags, ~self.tags)]

    def tally(self, line: Line, candidates: Array, hits_only: bool = False) -> tuple[Array, Array]:
        wins, rising, stakes = line.count_wins(candidates), line.rising(), self.stakes()
        # Candidate k lies at k + 1/2, so a row's winner changes at a whole number.
        since, until = self.absences(line, jnp.where(rising, len(candidates) - wins, wins), rising)

        def count_at(index: Array) -> tuple[Array, Array]:
            is_found = (index < since) | (index >= until)
            return sum_both(*(jnp.where(is_found, stake, 0) for stake in stakes))

        return jax.lax.map(count_at, jnp.arange(len(candidates)))

    def absences(self, line: Line, switch: Array, rising: Array) -> tuple[Array, Array]:
        """(classes, images): the stretch of the line on which no row of an image has the class."""
        slots, classes = len(self.tags) + 1, self.tags.shape[1]  # The first is for image -1.
        cells, turned = rising * slots + self.images + 1, jnp.where(rising, -switch, switch)
        # A rival needs the first switch of its falling rows and the last of its rising ones, and
        # the class the opposite. With one sign turned, a single minimum finds both.
        rivals = least(cells * classes + line.rival.label, turned, 2 * slots * classes)
        rivals = rivals.reshape(2, slots, classes)[:, 1:].swapaxes(1, 2)
        moving = least(_in_lanes(cells), -turned, 2 * slots * _LANES)
        moving = moving.reshape(2, 1, slots, _LANES).min(axis=3)[..., 1:]
        moves = jnp.arange(classes)[:, None] == line.label
        return jnp.where(moves, -moving[0], -rivals[1]), jnp.where(moves, moving[1], rivals[0])


Truth = Pixels | Tags


def as_truth(counts: Any) -> Truth:
    if isinstance(counts, Tags):
        tags, images, weights = map(jnp.asarray, counts)
        return Tags(tags.astype(bool), images.ravel(), jnp.broadcast_to(weights, len(tags)))
    return counts if isinstance(counts, Pixels) else Pixels.of(counts)


def by_class(rows: Any) -> Array:
    """(..., classes) -> (classes, rows), since a line search reads one class."""
    rows = jnp.asarray(rows, jnp.float32)
    return rows.reshape(-1, rows.shape[-1]).T


def histogram(cells: Array, values: Array, size: int) -> Array:
    return jnp.zeros((size, *values.shape[1:]), values.dtype).at[cells].add(values, **_IN_BOUNDS)


def least(cells: Array, values: Array, size: int) -> Array:
    """The least value in each cell, and beyond all values where it is empty."""
    if values.dtype != jnp.float32:
        return jnp.full(size, 2**30, values.dtype).at[cells].min(values, **_IN_BOUNDS)

    def flipped(bits: Array) -> Array:
        """A float's bits as an integer in the same order, and back."""
        return jnp.where(bits < 0, bits ^ (2**31 - 1), bits)

    empty = jnp.full(size, jnp.inf, jnp.float32).view(jnp.int32)
    minima = empty.at[cells].min(flipped(values.view(jnp.int32)), **_IN_BOUNDS)
    return flipped(minima).view(jnp.float32)


def sum_both(first: Array, second: Array) -> tuple[Array, Array]:
    """Along the rows. One reduction with two outputs reads their inputs once."""
    zeros = jnp.zeros((), first.dtype), jnp.zeros((), second.dtype)
    return jax.lax.reduce((first, second), zeros, lambda x, y: (x[0] + y[0], x[1] + y[1]), (1,))


def _in_lanes(cells: Array) -> Array:
    """Neighbouring rows often share a cell. In separate copies of it, their updates overlap."""
    return cells * _LANES + (jnp.arange(len(cells)) & (_LANES - 1))
