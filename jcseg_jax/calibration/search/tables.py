"""Training data as calibration sees it, and how hits and false alarms are counted on it.

A row is a superpixel, or a pixel of dense scores. Counts are integers, so they do not depend on
the order of summation, and with it on batching or sharding. Weights say how often each image
counts. Padding rows belong to image 0, which does not exist and weighs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jcseg_jax.calibration.objectives import PIXEL_OBJECTIVES, TAG_OBJECTIVES, Objective
from jcseg_jax.calibration.search.line import Events, Line

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# The paper's label counts that a row adds to one class or to its rival; used on both lines.
RowCounts = tuple[Array, ...]
_LANES = 4


def histogram(cells: Array, values: Array, size: int) -> Array:
    return jnp.zeros((size, *values.shape[1:]), values.dtype).at[cells].add(values, **_IN_BOUNDS)


def _least(cells: Array, values: Array, size: int) -> Array:
    """The least value in each cell; beyond all values where it is empty."""
    empty = jnp.full(size, jnp.inf if values.dtype == jnp.float32 else 2**30, values.dtype)
    return empty.at[cells].min(values, **_IN_BOUNDS)


def extremes(cells: Array, values: Array, size: int) -> tuple[Array, Array]:
    return _least(cells, values, size), -_least(cells, -values, size)


def _in_lanes(cells: Array) -> Array:
    """Neighbouring rows often share a cell. In separate copies of it, their updates overlap."""
    return cells * _LANES + (jnp.arange(len(cells)) & (_LANES - 1))


class PixelTable(NamedTuple):
    scores: Array  # (classes, rows)
    image: Array  # (rows,)
    pixels: Array  # (classes, rows): the true labels' counts
    sizes: Array  # (rows,): pixels that are not void

    @property
    def objectives(self) -> tuple[Objective, ...]:
        return PIXEL_OBJECTIVES

    def weigh(self, image_weights: Array) -> Array:
        """The `weights` that the other methods take: here, one for each row."""
        return image_weights.at[self.image].get(**_IN_BOUNDS)

    def truth(self, weights: Array) -> tuple[Array, Array]:
        truth = jax.lax.map(lambda pixels: jnp.sum(pixels * weights), self.pixels)
        return truth, truth.sum()

    def row_counts(self, label: Array, rival: Array, weights: Array) -> RowCounts:
        """For each row: the class's pixels, the rival's pixels, and all pixels."""
        rivals = self.pixels.at[rival.astype(jnp.int32), jnp.arange(len(rival))].get(**_IN_BOUNDS)
        return self.pixels[label] * weights, rivals * weights, self.sizes * weights

    def tally(
        self, line: Line, row_counts: RowCounts, candidates: Array, hits_only: bool = False
    ) -> tuple[Array, Array]:
        """(candidates, classes) hits and false alarms at each of the sorted candidates."""
        classes, bins = len(self.scores), len(candidates) + 1
        wins = line.count_wins(candidates)
        cells = (line.rising() * bins + wins) * classes + line.rival.label
        # One pass adds all of a row's counts, since finding its cell takes longer than adding.
        counts = jnp.stack(row_counts[: 2 if hits_only else 3], axis=1)
        sums = histogram(_in_lanes(cells), counts, 2 * bins * classes * _LANES)
        sums = sums.reshape(2, bins, classes, _LANES, -1).sum(axis=3)
        at_least = jax.lax.cumsum(sums, axis=1, reverse=True)
        won = at_least[0, 1:] + at_least[1, :0:-1]
        won, kept = won.sum(axis=1), at_least[:, 0].sum(axis=0)[None] - won
        hits = kept[..., 1].at[:, line.label].set(won[:, 0])
        if hits_only:
            return hits, jnp.zeros_like(hits)
        return hits, kept[..., 2].at[:, line.label].set(won[:, 2]) - hits

    def events(self, line: Line, row_counts: RowCounts, switch: Array, rising: Array) -> Events:
        """A row whose winner changes is one event for the class and one for its rival."""
        own, rivals, sizes = (jnp.where(rising, row_count, -row_count) for row_count in row_counts)
        return Events(
            jnp.concatenate([switch, switch]),
            jnp.concatenate([jnp.full_like(line.rival.label, line.label), line.rival.label]),
            jnp.concatenate([own, -rivals]),
            jnp.concatenate([sizes - own, rivals - sizes]),
        )


class TagTable(NamedTuple):
    scores: Array  # (classes, rows)
    image: Array  # (rows,)
    tags: Array  # (images, classes)

    @property
    def objectives(self) -> tuple[Objective, ...]:
        return TAG_OBJECTIVES

    def weigh(self, image_weights: Array) -> Array:
        return image_weights

    def truth(self, weights: Array) -> tuple[Array, Array]:
        return jnp.sum(self.tags * weights[:, None], axis=0), weights.sum()

    def row_counts(self, label: Array, rival: Array, weights: Array) -> RowCounts:
        """(images, classes): what predicting a class in an image adds to hits, and false alarms."""
        return self.tags * weights[:, None], ~self.tags * weights[:, None]

    def tally(
        self, line: Line, row_counts: RowCounts, candidates: Array, hits_only: bool = False
    ) -> tuple[Array, Array]:
        count = len(candidates)
        wins, rising = line.count_wins(candidates), line.rising()
        # Candidate k lies at k + 1/2, so a row's winner changes at a whole number.
        switch = jnp.where(rising, count - wins, wins)
        since, until = (own.T for own in self._absences(line, switch, rising))
        row_counts = tuple(own.T for own in row_counts)

        def present(index: Array) -> tuple[Array, Array]:
            there = (index < since) | (index >= until)
            terms = tuple(jnp.where(there, own, 0) for own in row_counts)
            # One reduction with two outputs reads the arrays once.
            return jax.lax.reduce(terms, (0, 0), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))

        return jax.lax.map(present, jnp.arange(count))

    def events(self, line: Line, row_counts: RowCounts, switch: Array, rising: Array) -> Events:
        """A class vanishes from an image at most once along the line, and returns at most once."""
        since, until = self._absences(line, switch, rising)
        labels = jnp.broadcast_to(jnp.arange(len(self.scores))[None], since.shape)
        hits, false_alarms = (row_count * (since < until) for row_count in row_counts)
        pairs = ((since, until), (labels, labels), (-hits, hits), (-false_alarms, false_alarms))
        return Events(*(jnp.stack(pair).ravel() for pair in pairs))

    def _absences(self, line: Line, switch: Array, rising: Array) -> tuple[Array, Array]:
        """(images, classes): the stretch of the line on which no row of an image has the class."""
        images, classes = self.tags.shape
        cells, turned = rising * images + self.image, jnp.where(rising, -switch, switch)
        # A rival needs the first switch of its falling rows and the last of its rising ones, and
        # the class the opposite. With one sign turned, a single minimum finds both.
        rivals = _least(cells * classes + line.rival.label, turned, 2 * images * classes)
        rivals = rivals.reshape(2, images, classes)
        own = _least(_in_lanes(cells), -turned, 2 * images * _LANES)
        own = own.reshape(2, images, _LANES).min(axis=2, keepdims=True)
        is_own = jnp.arange(classes)[None] == line.label
        return jnp.where(is_own, -own[0], -rivals[1]), jnp.where(is_own, own[1], rivals[0])


Table = PixelTable | TagTable
