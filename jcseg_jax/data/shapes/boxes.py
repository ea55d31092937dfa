"""Shapes that only bound their objects: how to know them, and how their outlines are painted."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.config.data import VOID
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.spans import Spans

# Traced masks have a few upright rectangles by chance, and houses have many turned ones.
_UPRIGHT_SHARE, _TURNED_SHARE = 0.2, 0.9
_ROUNDING = 0.1  # of a turned box's corners, in its diagonals
_SAME_PLACE = 0.05  # in a box's shorter sides


class Layer(NamedTuple):
    """A shape on its image. Later ones cover earlier ones."""

    label: int
    spans: Spans
    is_box: bool = False
    name: str = ""  # by which a user finds it in its file


def paint(canvas: np.ndarray, layers: Iterable[Layer], owners: np.ndarray | None = None) -> None:
    """Boxes are filled, unless `owners` says whose each pixel is.

    That is a box's number, from 1 in the layers' order, or 0 for none, or VOID if it is in doubt.
    """
    number = 0
    for layer in layers:
        if owners is None or not layer.is_box:
            layer.spans.paint(canvas, layer.label)
            continue
        number, places = number + 1, layer.spans.places()
        inside = owners.take(places)
        canvas.put(places[inside == VOID], VOID)
        canvas.put(places[inside == number], layer.label)


def repeats(layers: Sequence[Layer], width: int) -> dict[int, int]:
    """For each box that lies where a later one does, the index of the last such."""
    boxes, ends, sides = [at for at, layer in enumerate(layers) if layer.is_box], [], []
    if len(boxes) < 2:
        return {}
    for box in (layers[at].spans for at in boxes):
        filled = np.flatnonzero(box.starts < box.ends)
        middle = filled[len(filled) // 2]
        places = box.starts[filled[0]], box.starts[middle], box.ends[filled[-1]] - 1
        ends.append(np.ravel(np.divmod(places, width)))
        sides.append(min(len(filled), box.area / len(filled)))
    near = scipy.spatial.KDTree(ends).query_ball_point(
        ends, np.multiply(sides, _SAME_PLACE), np.inf
    )
    return {boxes[at]: boxes[max(same)] for at, same in enumerate(near) if max(same) > at}


def corners_of(points: np.ndarray) -> np.ndarray | None:
    """The four of a polygon that has no more, though it may end on its first again."""
    is_closed = len(points) == 5 and (points[0] == points[4]).all()
    return points[:4] if is_closed or len(points) == 4 else None


def are_boxes(polygons: Sequence[np.ndarray | None]) -> np.ndarray:
    """Which of a data set's polygons, given by `corners_of`, a converter has made of boxes."""
    none = np.full((4, 2), np.nan)
    corners = np.array([none if four is None else four for four in polygons]).reshape(-1, 4, 2)
    edges = np.roll(corners, -1, axis=1) - corners
    # A rectangle in fractions of the image's sides, or in a stretched image, is a parallelogram.
    skew = np.linalg.norm(edges[:, 0] + edges[:, 2], axis=1)
    is_even = skew < _ROUNDING * np.linalg.norm(edges[:, 0] + edges[:, 1], axis=1)
    if is_even.sum() >= _TURNED_SHARE * len(corners):
        return np.isfinite(skew)
    is_upright = is_even & (edges == 0).any(axis=2).all(axis=1)
    return is_upright & (is_upright.sum() >= _UPRIGHT_SHARE * len(corners))


def turned_box(left: float, top: float, right: float, bottom: float, degrees: float) -> np.ndarray:
    """Its corners, turned clockwise about its centre."""
    points = spans.box(left, top, right - left, bottom - top)
    return spans.turned(points, degrees, points.mean(axis=0)) if degrees else points
