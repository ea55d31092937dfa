"""Labels as run lengths, so that the work on them grows with their outlines and not their area."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from jcseg_jax.config.data import VOID
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.shapes.spans import Size, Spans


@dataclass(frozen=True, eq=False)
class Runs:
    """A value: each change gives a new one. No run has the label of the one before."""

    starts: np.ndarray  # in the flattened image
    values: np.ndarray  # int16, with VOID
    shape: Size

    @classmethod
    def empty(cls, shape: Size) -> Self:
        return cls(np.zeros(1, np.int64), np.full(1, VOID, np.int16), shape)

    @classmethod
    def of_bands(cls, bands: Iterable[np.ndarray], shape: Size) -> Self:
        """From (rows, width) labels, top to bottom."""
        starts, values, done = [], [], 0
        for flat in map(np.ravel, bands):
            changes = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
            starts.append(changes + done)
            values.append(flat[changes])
            done += flat.size
        return cls.merged(np.concatenate(starts), np.concatenate(values), shape)

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        return cls.of_bands([labels], (labels.shape[0], labels.shape[1]))

    @classmethod
    def combined(cls, combine: Callable[..., np.ndarray], *masks: Self) -> Self:
        """`combine` takes each mask's labels of the same pixels, and gives theirs."""
        places = reduce(np.union1d, (mask.starts for mask in masks))
        return cls.merged(
            places, combine(*(mask.at_places(places) for mask in masks)), masks[0].shape
        )

    @cached_property
    def classes(self) -> frozenset[int]:
        return frozenset(np.unique(self.values).tolist()) - {VOID}

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.values.nbytes

    def at(self, row: int, column: int) -> int:
        """VOID outside of the image."""
        is_inside = 0 <= row < self.shape[0] and 0 <= column < self.shape[1]
        return int(self.at_places(np.array(row * self.shape[1] + column))) if is_inside else VOID

    def at_places(self, places: np.ndarray) -> np.ndarray:
        """They count in the flattened image."""
        return self.values[np.searchsorted(self.starts, places, "right") - 1]

    def extent(self) -> Window:
        """The box around all labels, which is empty without any."""
        if not self.classes:
            return Window(0, 0, 0, 0)
        ends = np.array([self.starts, self._ends - 1])[:, self.values != VOID]
        rows, columns = np.divmod(ends, self.shape[1])
        if (rows[0] != rows[1]).any():
            columns = np.array([0, self.shape[1] - 1])
        corners = rows.min(), columns.min(), rows.max() + 1, columns.max() + 1
        return Window.between(*map(int, corners))

    def count(self, label: int) -> int:
        return int((self._ends - self.starts)[self.values == label].sum())

    def areas(self, count: int) -> np.ndarray:
        """Of the labels below `count`."""
        return np.bincount(self.values + np.int32(1), self._ends - self.starts, count + 1)[1:]

    def equals(self, other: Self) -> bool:
        pairs = (self.starts, other.starts), (self.values, other.values)
        return all(np.array_equal(*pair) for pair in pairs)

    def labels(self, table: np.ndarray | None = None) -> np.ndarray:
        """(height, width). A `table` has what to write for each label, and last for VOID."""
        values = self.values if table is None else table[self.values]
        return np.repeat(values, self._ends - self.starts).reshape(self.shape)

    def within(self, window: Window, keeps_thin: bool = True) -> np.ndarray:
        """The label at each cell's centre, or else any in the cell, so that thin strokes stay."""
        down, across = window.centres(self.shape)
        rows, columns = np.divmod(self.starts, self.shape[1])
        above = np.searchsorted(down, rows)
        is_seen = down[above.clip(max=window.rows - 1)] == rows
        firsts = above * window.columns + is_seen * np.searchsorted(across, columns)
        seen = np.repeat(self.values, np.diff(firsts, append=window.rows * window.columns))
        if window.step > 1 and keeps_thin:
            touched = np.full_like(seen, VOID)
            for label in self.classes:
                self._cells_of(label, window).paint(touched, label)
            seen = np.where(seen == VOID, touched, seen)
        return seen.reshape(window.rows, window.columns)

    def on_grid(self, grid: Size, cells: tuple[slice, slice] = (slice(None),) * 2) -> np.ndarray:
        """Some cells of `resize_labels(self.labels(), grid)`."""
        rows, columns = (
            (2 * np.arange(new)[cut] + 1) * old // (2 * new)
            for new, old, cut in zip(grid, self.shape, cells, strict=True)
        )
        return self.at_places(rows[:, None] * self.shape[1] + columns)

    def mapped(self, table: np.ndarray | Sequence[int]) -> Self:
        """With `table[label]` for each label. VOID stays."""
        return self.merged(self.starts, np.append(table, VOID)[self.values], self.shape)

    def painted(self, spans: Spans, label: int) -> Self:
        """The spans may overlap, and be in any order."""
        starts, ends = np.sort(spans.starts), np.sort(spans.ends)
        places = np.unique(np.concatenate([self.starts, starts, ends]))
        places = places[places < math.prod(self.shape)]
        inside = np.searchsorted(starts, places, "right") > np.searchsorted(ends, places, "right")
        return self.merged(places, np.where(inside, label, self.at_places(places)), self.shape)

    def over(self, other: Self) -> Self:
        """The other's labels show where this has none."""

        def covered(top: np.ndarray, below: np.ndarray) -> np.ndarray:
            return np.where(top == VOID, below, top)

        return self.combined(covered, self, other)

    def inside(self, other: Self) -> Self:
        """VOID wherever the other is."""

        def kept(labels: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.where(others == VOID, VOID, labels)

        return self.combined(kept, self, other)

    def without(self, marks: Self | None) -> Self:
        """VOID wherever `marks` is not 0."""
        if marks is None:
            return self

        def unmarked(labels: np.ndarray, flags: np.ndarray) -> np.ndarray:
            return np.where(flags, VOID, labels)

        return self.combined(unmarked, self, marks)

    @classmethod
    def merged(cls, starts: np.ndarray, values: np.ndarray, shape: Size) -> Self:
        is_new = np.append(True, values[1:] != values[:-1])
        return cls(starts[is_new], values[is_new].astype(np.int16), shape)

    @property
    def _ends(self) -> np.ndarray:
        return np.append(self.starts[1:], math.prod(self.shape))

    def _cells_of(self, label: int, window: Window) -> Spans:
        """Those that its runs touch in the rows where they start."""
        chosen, width = self.values == label, self.shape[1]
        rows, lefts = np.divmod(self.starts[chosen], width)
        rights = np.minimum(self._ends[chosen] - rows * width, width)
        rows = (rows - window.top) // window.step
        first = ((lefts - window.left) // window.step).clip(0, window.columns)
        last = (-((window.left - rights) // window.step)).clip(0, window.columns)
        inside = (rows >= 0) & (rows < window.rows)
        return Spans(*((rows * window.columns + side)[inside] for side in (first, last)))
