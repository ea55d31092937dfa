"""Shapes as stretches of pixels in row order, so that the work grows with their outlines.

Coordinates run along pixel edges, and a pixel belongs to a shape if its centre does.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.rasters.window import Size, Window

_ELLIPSE_CORNERS = 360
_LONG_SPAN = 64  # from this mean length on, a slice for each span beats an index for each pixel
_MAX_CROSSINGS = 20_000_000


class Spans(NamedTuple):
    starts: np.ndarray  # in the flattened image
    ends: np.ndarray

    @property
    def area(self) -> int:
        return int((self.ends - self.starts).sum())

    def places(self) -> np.ndarray:
        """Of its pixels, in the flattened image."""
        lengths = self.ends - self.starts
        return np.repeat(self.starts, lengths) + _counting(lengths)

    def paint(self, labels: np.ndarray, label: int) -> None:
        flat = labels.reshape(-1)
        if self.area >= _LONG_SPAN * len(self.starts):
            for start, end in zip(self.starts.tolist(), self.ends.tolist(), strict=True):
                flat[start:end] = label
        else:
            flat[self.places()] = label


def joined(parts: Sequence[Spans]) -> Spans:
    return Spans(*map(np.concatenate, zip(*parts, strict=True)))


def as_points(coordinates: Any) -> np.ndarray:
    """(N, 2) from pairs or a flat list, of numbers or their text."""
    points = np.array(coordinates, float)
    if points.size % 2 or points.ndim > 2 or (points.ndim == 2 and points.shape[1] != 2):
        raise ValueError("its coordinates are not pairs")
    if not (np.abs(points) < 1e9).all():
        raise ValueError("a coordinate is missing or far outside")
    return points.reshape(-1, 2)


def polygon(points: np.ndarray, size: Size) -> Spans:
    """Filled by the even-odd rule."""
    if len(points) < 3:
        raise ValueError("it has fewer than 3 points")
    (x, y), (next_x, next_y) = (points - 0.5).T, np.roll(points - 0.5, -1, axis=0).T
    first, last = np.ceil(np.sort([y, next_y], axis=0)).clip(0, size[0]).astype(np.int64)
    if (last - first).sum() > _MAX_CROSSINGS:
        raise ValueError("its outline is too long")
    edges = np.repeat(np.arange(len(points)), last - first)
    rows = first[edges] + _counting(last - first)
    crossings = x[edges] + (rows - y[edges]) * (next_x - x)[edges] / (next_y - y)[edges]
    places = np.sort(rows * size[1] + np.ceil(crossings).clip(0, size[1]).astype(np.int64))
    return Spans(places[::2], places[1::2])


def brushed(points: np.ndarray, width: float, size: Size) -> Spans:
    """What a round brush covers on its way through the points. The spans overlap."""
    along = np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())
    radius, reach = width / 2, math.ceil(width / 2)
    count = math.ceil(along[-1] / max(radius / 8, 0.25)) + 1
    if count * (2 * reach + 1) > _MAX_CROSSINGS:
        raise ValueError("it is too long")
    centres = np.array([np.interp(np.linspace(0, along[-1], count), along, at) for at in points.T])
    # The thinnest brush could pass between the pixels' centres.
    x, y = (np.floor(centres) if width < 1.5 else centres - 0.5)[..., None]
    rows = np.round(y).astype(np.int64) + np.arange(-reach, reach + 1)
    squares = radius**2 - (rows - y) ** 2
    half, inside = np.sqrt(squares.clip(0)), (squares >= 0) & (rows >= 0) & (rows < size[0])
    sides = np.array([np.ceil(x - half), np.floor(x + half) + 1]).clip(0, size[1])
    return Spans(*(rows * size[1] + sides.astype(np.int64))[:, inside])


def box(left: float, top: float, width: float, height: float) -> np.ndarray:
    return as_points(
        [[0, 0], [1, 0], [1, 1], [0, 1]] * as_points([width, height]) + as_points([left, top])
    )


def ellipse(x: float, y: float, x_radius: float, y_radius: float) -> np.ndarray:
    angles = np.linspace(0, 2 * math.pi, _ELLIPSE_CORNERS, endpoint=False)
    return as_points(np.c_[x + x_radius * np.cos(angles), y + y_radius * np.sin(angles)])


def turned(points: np.ndarray, degrees: float, pivot: np.ndarray) -> np.ndarray:
    """Clockwise, as seen on a screen."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return as_points((points - pivot) @ np.array([[cos, sin], [-sin, cos]]) + pivot)


def stencil(mask: np.ndarray, left: int, top: int, size: Size) -> Spans:
    """The true pixels of a mask that lies at that place in the image."""
    mask = mask[max(0, -top) : max(0, size[0] - top), max(0, -left) : max(0, size[1] - left)]
    changes = np.diff(mask, axis=1, prepend=False, append=False)
    rows, columns = np.divmod(np.flatnonzero(changes), max(1, changes.shape[1]))
    places = (rows + max(0, top)) * size[1] + columns + max(0, left)
    return Spans(places[::2], places[1::2])


def of_cells(mask: np.ndarray, window: Window, size: Size) -> Spans:
    """The pixels in the true cells of a window."""
    top, left, _, columns, step = window
    cells = stencil(mask, 0, 0, window.shape)
    row, first = np.divmod(cells.starts, columns)
    sides = (left + step * np.array([first, cells.ends - row * columns])).clip(max=size[1])
    lines = top + step * row[:, None] + np.arange(min(step, size[0]))
    return Spans(*(lines * size[1] + sides[..., None])[:, lines < size[0]])


def alternating(runs: Sequence[int], size: Size) -> np.ndarray:
    """The mask whose rows, end to end, are runs of false and true in turn."""
    if sum(runs) != size[0] * size[1] or min(runs) < 0:
        raise ValueError("its run lengths do not add up to its size")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(size)


def _counting(lengths: np.ndarray) -> np.ndarray:
    """[2, 3] -> [0, 1, 0, 1, 2]."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
