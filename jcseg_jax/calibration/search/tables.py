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
    return jnp.zeros(size, values.dtype).at[cells].add(values, **_IN_BOUNDS)


def extremes(cells: Array, values: Array, size: int) -> tuple[Array, Array]:
    """The least and the greatest value in each cell; beyond all values where it is empty."""
    empty = jnp.full(size, jnp.inf if values.dtype == jnp.float32 else 2**30, values.dtype)
    return empty.at[cells].min(values, **_IN_BOUNDS), (-empty).at[cells].max(values, **_IN_BOUNDS)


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
        cells = (line.rising() * bins + line.count_wins(candidates)) * classes + line.rival.label
        # Neighbouring rows often share a cell. In separate copies, their additions overlap.
        cells = cells * _LANES + (jnp.arange(len(cells)) & (_LANES - 1))

        def split(row_count: Array) -> tuple[Array, Array]:
            """What the class wins in all, and what each rival keeps."""
            sums = histogram(cells, row_count, 2 * bins * classes * _LANES)
            sums = sums.reshape(2, bins, classes, _LANES).sum(axis=3)
            at_least = jax.lax.cumsum(sums, axis=1, reverse=True)
            won = at_least[0, 1:] + at_least[1, :0:-1]
            return won.sum(axis=1), at_least[:, 0].sum(axis=0)[None] - won

        hits = (
            split(row_counts[1])[1].at[:, line.label].set(line.sum_wins(candidates, row_counts[0]))
        )
        if hits_only:
            return hits, jnp.zeros_like(hits)
        won, kept = split(row_counts[2])
        return hits, kept.at[:, line.label].set(won) - hits

    def events(self, line: Line, row_counts: RowCounts, switch: Array, rising: Array) -> Events:
        """A row that changes hands is one event for the class and one for its rival."""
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
        classes, count = len(self.scores), len(candidates)
        wins, rising = line.count_wins(candidates), line.rising()
        # Candidate k lies at k + 1/2, so a row changes hands at a whole number.
        switch = jnp.where(rising, count - wins, wins)
        since, until = self._absences(line, switch, rising)
        weight = row_counts[0] + row_counts[1]
        kind = (~self.tags * classes + jnp.arange(classes)[None]) * (count + 1)

        def passed(position: Array) -> Array:
            cells = kind + jnp.clip(position, 0, count)
            sums = histogram(cells.ravel(), weight.ravel(), 2 * classes * (count + 1))
            return jnp.cumsum(sums.reshape(2, classes, count + 1), axis=2)

        vanished, returned = passed(since), passed(jnp.maximum(since, until))
        present = (vanished[..., -1:] - vanished + returned)[..., :-1]
        return present[0].T, present[1].T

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
        cells = (rising * images + self.image) * classes + line.rival.label
        first, last = (
            extreme.reshape(2, images, classes)
            for extreme in extremes(cells, switch, 2 * images * classes)
        )
        own = jnp.arange(classes)[None] == line.label
        return (
            jnp.where(own, last[0].max(axis=1, keepdims=True), last[1]),
            jnp.where(own, first[1].min(axis=1, keepdims=True), first[0]),
        )


Table = PixelTable | TagTable
