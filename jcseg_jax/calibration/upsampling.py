"""An image's scores, and the one step from them to labels.

Scores are held for the cells of a grid or for superpixels, and enlarged only on demand. Classes
are compared after enlarging, so boundaries are drawn at full size.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Integer
from numpy.typing import ArrayLike

from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.runtime.kernels import njit

_SCORES_PER_BLOCK = 1 << 21
_FEW_VALUES, _FEW_CALLS, _CALLS = 4_000_000, 12, count()
_UNIT = np.float32(1)
Index = slice | np.ndarray


@dataclass(frozen=True, eq=False)
class Scores(ABC):
    """Each class's score at each pixel of a window."""

    window: Window
    coarse: np.ndarray  # with the classes last

    @abstractmethod
    def at(self, rows: Index = slice(None), columns: Index = slice(None)) -> np.ndarray:
        """(rows, columns, classes), counted from the window's corner."""

    @abstractmethod
    def labels(self, a: ArrayLike = -1, b: ArrayLike = 0) -> np.ndarray:
        """`best_class(self.at(), a, b)` as int16, without enlarging all the scores.

        The defaults give the argmax.
        """

    def blocks(self) -> Iterator[np.ndarray]:
        """`at()`, a few rows at a time."""
        step = max(1, _SCORES_PER_BLOCK // (self.window.columns * self.coarse.shape[-1]))
        return (self.at(slice(top, top + step)) for top in range(0, self.window.rows, step))


@dataclass(frozen=True, eq=False)
class SuperpixelScores(Scores):
    superpixels: np.ndarray  # for each pixel, its row of `coarse`

    def at(self, rows: Index = slice(None), columns: Index = slice(None)) -> np.ndarray:
        return self.coarse[self.superpixels[rows][:, columns]]

    def labels(self, a: ArrayLike = -1, b: ArrayLike = 0) -> np.ndarray:
        return best_class(self.coarse, a, b).astype(np.int16)[self.superpixels]


class Neighbours(NamedTuple):
    """For each pixel along one axis: the cells on either side, and the second one's share."""

    first: np.ndarray
    second: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray, side: int, cells: int) -> Self:
        """The grid's `cells` span the image's `side`."""
        places = ((pixels + 0.5) * cells / side - 0.5).clip(0, cells - 1)
        first = places.astype(np.int64)
        return cls(first, np.minimum(first + 1, cells - 1), (places - first).astype(np.float32))

    def at(self, pixels: Index, origin: int = 0) -> Self:
        """With the cells counted from `origin`."""
        first, second, share = (part[pixels] for part in self)
        return type(self)(first - origin, second - origin, share)


@dataclass(frozen=True, eq=False)
class GridScores(Scores):
    """Enlarged bilinearly."""

    down: Neighbours
    across: Neighbours

    @classmethod
    def of(cls, grid: np.ndarray, shape: Sequence[int], window: Window | None = None) -> Self:
        """From the scores on a grid that spans an image of that shape."""
        size = shape[0], shape[1]
        window = window or Window.whole(size)
        return cls(window, grid, *map(Neighbours.of, window.centres(size), size, grid.shape))

    def at(self, rows: Index = slice(None), columns: Index = slice(None)) -> np.ndarray:
        scores = self.coarse
        for axis, (first, second, share) in enumerate(
            (self.down.at(rows), self.across.at(columns))
        ):
            share = share.reshape(-1, *[1] * (2 - axis))
            scores = scores.take(first, axis) * (1 - share) + scores.take(second, axis) * share
        return scores

    def labels(self, a: ArrayLike = -1, b: ArrayLike = 0) -> np.ndarray:
        labels = np.empty(self.window.shape, np.int16)
        grid = np.ascontiguousarray(self.coarse).view()
        grid.flags.writeable = False  # One kind of array, so one compilation.
        # NumPy is several times slower, but is done with a few images before Numba has started.
        is_early = grid.size + labels.size <= _FEW_VALUES and next(_CALLS) < _FEW_CALLS
        label = label_in_numpy if is_early else label_in_numba
        slopes, offsets = (np.full(grid.shape[2], values, np.float64) for values in (a, b))
        label(grid, slopes, offsets, (*self.down,), (*self.across,), labels)
        return labels


def cells_for(window: Window, shape: Size, grid: Size) -> Window:
    """The cells of a grid over an image of that shape which a window's scores depend on."""
    down, across = map(Neighbours.of, window.centres(shape), shape, grid)
    edges = down.first[0], across.first[0], down.second[-1] + 1, across.second[-1] + 1
    return Window.between(*map(int, edges))


def enlarged_bands(
    bands: Iterable[np.ndarray], window: Window, shape: Size, grid: Size
) -> Iterator[GridScores]:
    """A window's scores from the top, given those of its `cells_for` as bands of rows."""
    down, across = map(Neighbours.of, window.centres(shape), shape, grid)
    top, across = int(down.first[0]), across.at(slice(None), across.first[0])
    done, last_row = 0, list[np.ndarray]()
    for band in bands:
        cells = np.concatenate([*last_row, band]) if last_row else band
        complete = int(np.searchsorted(down.second, top + len(cells)))
        if complete > done:
            rows = window._replace(top=window.top + done * window.step, rows=complete - done)
            yield GridScores(rows, cells, down.at(slice(done, complete), top), across)
        done, top, last_row = complete, top + len(cells) - 1, [band[-1:].copy()]


def label_maps(
    scores: Iterable[Scores], sigmoids: Iterable[Sequence[np.ndarray]] | np.ndarray
) -> np.ndarray:
    """(sigmoids, rows, columns): the labels under each (a, b), from scores that come row-wise."""
    sigmoids = list(sigmoids)
    return np.concatenate([[part.labels(a, b) for a, b in sigmoids] for part in scores], axis=1)


def joined(scores: Iterable[Scores]) -> np.ndarray:
    """(rows, columns, classes), from scores that come row-wise."""
    return np.concatenate([part.at() for part in scores])


def enlarge(scores: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """(rows, columns, classes) scores, resized bilinearly to `shape`."""
    return GridScores.of(scores, shape).at()


def enlarged_at(scores: np.ndarray, shape: Sequence[int], pixels: np.ndarray) -> np.ndarray:
    """(pixels, classes): `enlarge` at some pixels, which are counted row by row."""
    rows, columns = map(Neighbours.of, np.divmod(pixels, shape[1]), shape, scores.shape)
    return _between(scores, rows, columns)


def best_class(
    scores: Float[np.ndarray, "*rows classes"], a: ArrayLike, b: ArrayLike
) -> Integer[np.ndarray, "*rows"]:
    """The class with the highest sigmoid 1 / (1 + exp(a * score + b)); the first wins a tie.

    Logits are compared, because sigmoids saturate and would tie.
    """
    return np.argmin(scores * np.asarray(a, np.float64) + np.asarray(b, np.float64), axis=-1)


def _between(
    scores: np.ndarray, rows: Neighbours, columns: Neighbours, unit: np.floating = _UNIT
) -> np.ndarray:
    down, across = rows.share[:, None], columns.share[:, None]
    left, right = (
        scores[rows.first, side] * (unit - down) + scores[rows.second, side] * down
        for side in columns[:2]
    )
    return left * (unit - across) + right * across


def label_in_numpy(
    scores: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, columns: tuple, out: np.ndarray
) -> None:
    best = best_class(scores, a, b).astype(np.int16)
    out[:], *others = (best[down].take(side, axis=1) for down in rows[:2] for side in columns[:2])
    ys, xs = np.nonzero(np.any([out != other for other in others], axis=0))
    # With the kernel's types, so that ties fall alike.
    between = _between(scores, Neighbours(*rows).at(ys), Neighbours(*columns).at(xs), np.float64(1))
    out[ys, xs] = best_class(between, a, b)


@njit()
def label_in_numba(
    scores: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, columns: tuple, out: np.ndarray
) -> None:
    best = np.zeros(scores.shape[:2], np.int16)
    for i in range(scores.shape[0]):
        for j in range(scores.shape[1]):
            lowest = np.inf
            for label in range(len(a)):
                value = a[label] * scores[i, j, label] + b[label]
                if value < lowest:
                    lowest, best[i, j] = value, label
    for y in range(out.shape[0]):
        top, bottom, down = rows[0][y], rows[1][y], rows[2][y]
        for x in range(out.shape[1]):
            left, right, across = columns[0][x], columns[1][x], columns[2][x]
            out[y, x] = winner = best[top, left]
            # A class that wins all four corners wins everywhere between them.
            if winner == best[top, right] == best[bottom, left] == best[bottom, right]:
                continue
            lowest = np.inf
            for label in range(len(a)):
                near = scores[top, left, label] * (1 - down) + scores[bottom, left, label] * down
                far = scores[top, right, label] * (1 - down) + scores[bottom, right, label] * down
                value = a[label] * (near * (1 - across) + far * across) + b[label]
                if value < lowest:
                    lowest, out[y, x] = value, label
