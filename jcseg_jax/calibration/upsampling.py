"""Scores on a grid -> labels at full size.

The scores are enlarged bilinearly and then compared, so boundaries are drawn at full size.
"""

from collections.abc import Iterable

import numpy as np
from numba import njit


def _neighbours(size: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pixel along one axis: the cells on either side, and the second one's share."""
    places = ((np.arange(size) + 0.5) * cells / size - 0.5).clip(0, cells - 1)
    first = places.astype(np.int64)
    return first, np.minimum(first + 1, cells - 1), (places - first).astype(np.float32)


def enlarge(scores: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(rows, columns, classes) scores, resized bilinearly to `shape`."""
    for axis in (0, 1):
        first, second, share = _neighbours(shape[axis], scores.shape[axis])
        share = share.reshape(-1, *[1] * (2 - axis))
        scores = scores.take(first, axis) * (1 - share) + scores.take(second, axis) * share
    return scores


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
    (above, below, down), columns = _neighbours(shape[0], grid[0]), _neighbours(shape[1], grid[1])
    last, seen, done = None, 0, 0
    for band in bands:
        seen += len(band)
        scores = np.ascontiguousarray(band if last is None else np.concatenate([last, band]))
        scores = scores.view()
        scores.flags.writeable = False  # One kind of array, so one compilation.
        rows, top = slice(done, int(np.searchsorted(below, seen))), seen - len(scores)
        for (a, b), labels in zip(parameters, maps, strict=True):
            _label(
                scores,
                a,
                b,
                (above[rows] - top, below[rows] - top, down[rows]),
                columns,
                labels[rows],
            )
        last, done = band[-1:].copy(), rows.stop
    return maps


@njit(cache=True, nogil=True)
def _label(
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
