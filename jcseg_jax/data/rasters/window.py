"""A rectangle in an image."""

import math
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

Size = tuple[int, int]  # height, width


class Window(NamedTuple):
    """Part of an image, as a grid of cells of `step` x `step` pixels."""

    top: int
    left: int
    rows: int
    columns: int
    step: int = 1

    @classmethod
    def whole(cls, shape: Size, most_cells: float = math.inf) -> Self:
        step = max(1, math.ceil(math.sqrt(math.prod(shape) / most_cells)))
        return cls(0, 0, -(-shape[0] // step), -(-shape[1] // step), step)

    @classmethod
    def between(cls, top: int, left: int, bottom: int, right: int) -> Self:
        return cls(top, left, max(0, bottom - top), max(0, right - left))

    @classmethod
    def of(cls, slices: tuple[slice, slice]) -> Self:
        rows, columns = slices
        return cls.between(rows.start, columns.start, rows.stop, columns.stop)

    @property
    def shape(self) -> Size:
        return self.rows, self.columns

    @property
    def bottom(self) -> int:
        return self.top + self.rows * self.step

    @property
    def right(self) -> int:
        return self.left + self.columns * self.step

    def slices(self, outer: "Window | None" = None) -> tuple[slice, slice]:
        """Its place in the whole image, or in an array that holds the window `outer`."""
        top, left = outer[:2] if outer else (0, 0)
        rows = slice(self.top - top, self.bottom - top, self.step)
        return rows, slice(self.left - left, self.right - left, self.step)

    def overlap(self, other: "Window") -> "Window":
        ends = min(self.bottom, other.bottom), min(self.right, other.right)
        return self.between(max(self.top, other.top), max(self.left, other.left), *ends)

    def widened(
        self, down: int, across: int, shape: Size, most_cells: float = math.inf
    ) -> "Window":
        """By so many pixels on each side, within an image of that shape."""
        corners = self.top - down, self.left - across, self.bottom + down, self.right + across
        wide = self.between(*corners).overlap(self.whole(shape))
        return self.whole(wide.shape, most_cells)._replace(top=wide.top, left=wide.left)

    def centres(self, shape: Size) -> tuple[np.ndarray, np.ndarray]:
        """The pixel rows and columns that stand for the cells."""
        down = self.top + self.step // 2 + self.step * np.arange(self.rows)
        across = self.left + self.step // 2 + self.step * np.arange(self.columns)
        return down.clip(max=shape[0] - 1), across.clip(max=shape[1] - 1)


def even_windows(shape: Size, side: int) -> list[Window]:
    """Cover the image without overlap, row by row. None is longer than `side`."""
    down, across = (np.linspace(0, n, -(-n // side) + 1).astype(int).tolist() for n in shape)
    return [
        Window.between(top, left, bottom, right)
        for top, bottom in pairwise(down)
        for left, right in pairwise(across)
    ]
