"""Scores on a grid -> labels at full size.

The scores are enlarged bilinearly and then compared, so boundaries are drawn at full size.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jcseg_jax.runtime.kernels import njit

_SCORES_PER_PART = 1 << 21
_FEW_VALUES, _FEW_CALLS, _CALLS = 4_000_000, 12, count()
Neighbours = tuple[np.ndarray, np.ndarray, np.ndarray]


class ScoreSink(NamedTuple):
    """Is shown an image's scores at a size of its choice, a few rows at a time, from the top."""

    shape: tuple[int, int]
    see: Callable[[slice, np.ndarray], None]

    def parts(self, rows: slice, classes: int) -> Iterator[slice]:
        return _parts(rows, self.shape[1] * classes)


def _parts(rows: slice, scores_per_row: int) -> Iterator[slice]:
    step = max(1, _SCORES_PER_PART // scores_per_row)
    return (slice(at, min(at + step, rows.stop)) for at in range(rows.start, rows.stop, step))


def _neighbours(size: int, cells: int) -> Neighbours:
    """For each pixel along one axis: the cells on either side, and the second one's share."""
    places = ((np.arange(size) + 0.5) * cells / size - 0.5).clip(0, cells - 1)
    first = places.astype(np.int64)
    return first, np.minimum(first + 1, cells - 1), (places - first).astype(np.float32)


def enlarge(scores: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(rows, columns, classes) scores, resized bilinearly to `shape`."""
    return _blend(scores, *map(_neighbours, shape[:2], scores.shape))


def enlarged_at(scores: np.ndarray, shape: tuple[int, ...], pixels: np.ndarray) -> np.ndarray:
    """(pixels, classes): `enlarge` at some pixels, which are counted row by row."""
    (top, bottom, down), (left, right, across) = (
        [part[places] for part in _neighbours(size, cells)]
        for places, size, cells in zip(
            np.divmod(pixels, shape[1]), shape, scores.shape, strict=False
        )
    )
    near, far = (
        scores[top, side] * (1 - down[:, None]) + scores[bottom, side] * down[:, None]
        for side in (left, right)
    )
    return near * (1 - across[:, None]) + far * across[:, None]


def _blend(scores: np.ndarray, rows: Neighbours, columns: Neighbours) -> np.ndarray:
    for axis, (first, second, share) in enumerate((rows, columns)):
        share = share.reshape(-1, *[1] * (2 - axis))
        scores = scores.take(first, axis) * (1 - share) + scores.take(second, axis) * share
    return scores


class _Rows:
    """Follows an image's bands, and tells which rows of another height each one completes."""

    def __init__(self, size: int, cells: int) -> None:
        self._neighbours, self._seen, self._done = _neighbours(size, cells), 0, 0
        self._last: np.ndarray | None = None

    def add(self, band: np.ndarray) -> tuple[slice, np.ndarray]:
        """Those rows, and the scores that they lie in."""
        self._seen += len(band)
        scores = band if self._last is None else np.concatenate([self._last, band])
        rows = slice(self._done, int(np.searchsorted(self._neighbours[1], self._seen)))
        self._last, self._done, self._top = band[-1:].copy(), rows.stop, self._seen - len(scores)
        return rows, scores

    def neighbours(self, rows: slice) -> Neighbours:
        above, below, down = self._neighbours
        return above[rows] - self._top, below[rows] - self._top, down[rows]


def passed_to(
    bands: Iterable[np.ndarray], grid: tuple[int, ...], sink: ScoreSink
) -> Iterator[np.ndarray]:
    """The same bands, each once the sink has seen it."""
    follower, columns = _Rows(sink.shape[0], grid[0]), _neighbours(sink.shape[1], grid[1])
    for band in bands:
        rows, scores = follower.add(band)
        for part in sink.parts(rows, band.shape[2]):
            sink.see(part, _blend(scores, follower.neighbours(part), columns))
        yield band


def best_class(
    scores: Float[np.ndarray, "*rows classes"], a: np.ndarray, b: np.ndarray
) -> Integer[np.ndarray, "*rows"]:
    """The class with the highest sigmoid 1 / (1 + exp(a * score + b)); the first wins a tie.

    Logits are compared, because sigmoids saturate and would tie.
    """
    return np.argmin(scores * np.asarray(a, np.float64) + np.asarray(b, np.float64), axis=-1)


def label_bands(
    bands: Iterable[np.ndarray],
    grid: tuple[int, ...],
    shape: tuple[int, ...],
    sigmoids: Iterable[tuple[np.ndarray, np.ndarray]],
) -> list[np.ndarray]:
    """`best_class(enlarge(scores), a, b)` as int16, for each (a, b).

    The scores come as bands of rows from the top, so only one band need be in memory.
    """
    parameters = np.array(list(sigmoids), np.float64)
    maps = [np.empty(shape[:2], np.int16) for _ in parameters]
    follower, columns = _Rows(shape[0], grid[0]), _neighbours(shape[1], grid[1])
    for band in bands:
        rows, scores = follower.add(band)
        scores = _read_only(scores)
        for (a, b), labels in zip(parameters, maps, strict=True):
            _label(scores, a, b, follower.neighbours(rows), columns, labels[rows])
    return maps


class Strip:
    """Some columns of an image too large to label at once, and the grid's cells that they need."""

    def __init__(self, columns: slice, shape: tuple[int, ...], grid: tuple[int, ...]) -> None:
        left, right, share = (part[columns] for part in _neighbours(shape[1], grid[1]))
        self.cells = slice(int(left[0]), int(right[-1]) + 1)
        self._columns = left - left[0], right - left[0], share
        self._rows = _Rows(shape[0], grid[0])

    def add(self, band: np.ndarray) -> slice:
        """Takes the next band of those cells' scores. Returns the rows that are then complete."""
        rows, self._scores = self._rows.add(band)
        return rows

    def labels(self, rows: slice, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        labels = np.empty((rows.stop - rows.start, len(self._columns[0])), np.int16)
        a, b = np.array([a, b], np.float64)
        _label(_read_only(self._scores), a, b, self._rows.neighbours(rows), self._columns, labels)
        return labels

    def scores(self, rows: slice) -> Iterator[np.ndarray]:
        """At full size, a few rows at a time."""
        for part in _parts(rows, len(self._columns[0]) * self._scores.shape[2]):
            yield _blend(self._scores, self._rows.neighbours(part), self._columns)


def label_pixels(
    scores: np.ndarray, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The argmax of `enlarge(scores, shape)` in some of its rows and columns."""
    down, across = (
        tuple(part[places] for part in _neighbours(size, cells))
        for places, size, cells in zip((rows, columns), shape, scores.shape, strict=False)
    )
    labels, ones = np.empty((len(rows), len(columns)), np.int16), np.ones(scores.shape[2])
    _label(_read_only(scores), -ones, 0 * ones, down, across, labels)
    return labels


def _read_only(scores: np.ndarray) -> np.ndarray:
    """One kind of array, so one compilation."""
    scores = np.ascontiguousarray(scores).view()
    scores.flags.writeable = False
    return scores


def _label(
    scores: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, columns: tuple, out: np.ndarray
) -> None:
    """NumPy is several times slower, but is done with a few images before Numba has started."""
    is_early = scores.size + out.size <= _FEW_VALUES and next(_CALLS) < _FEW_CALLS
    (label_in_numpy if is_early else label_in_numba)(scores, a, b, rows, columns, out)


def label_in_numpy(
    scores: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, columns: tuple, out: np.ndarray
) -> None:
    best = best_class(scores, a, b).astype(np.int16)
    own, *others = (best[down].take(side, axis=1) for down in rows[:2] for side in columns[:2])
    ys, xs = np.nonzero(np.any([own != other for other in others], axis=0))
    (top, bottom, down), (left, right, across) = (
        [part[places] for part in axis] for axis, places in ((rows, ys), (columns, xs))
    )
    # With the kernel's types, so that ties fall alike.
    near, far = (
        scores[top, side] * (1 - down[:, None].astype(float)) + scores[bottom, side] * down[:, None]
        for side in (left, right)
    )
    out[:] = own
    out[ys, xs] = best_class(
        near * (1 - across[:, None].astype(float)) + far * across[:, None], a, b
    )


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
            out[y, x] = own = best[top, left]
            # A class that wins all four corners wins everywhere between them.
            if own == best[top, right] and own == best[bottom, left] and own == best[bottom, right]:
                continue
            lowest = np.inf
            for label in range(len(a)):
                near = scores[top, left, label] * (1 - down) + scores[bottom, left, label] * down
                far = scores[top, right, label] * (1 - down) + scores[bottom, right, label] * down
                value = a[label] * (near * (1 - across) + far * across) + b[label]
                if value < lowest:
                    lowest, out[y, x] = value, label
