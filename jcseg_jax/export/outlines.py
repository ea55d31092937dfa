"""A label map as polygons: one for each connected part, with a slit to each of its holes."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.measure import approximate_polygon

# Outlines run just inside their pixels' edges. They then cover the same pixels for tools that
# test a pixel's centre, and for those that round corners down and draw the outline, as LabelMe.
_INSET = 0.05
# In pixels. Fewer corners are easier to drag, so the first that keeps the shape is used.
_TOLERANCES = (2.0, 1.0, 0.5)
_STRAIGHT = 1e-6
_WRONG_SHARE = 0.008
_LEAST_IOU = 0.985


class Polygon(NamedTuple):
    label: int
    points: np.ndarray  # (corners, 2): x and y, along the pixels' edges


class _Part(NamedTuple):
    label: int
    area: int
    exact: np.ndarray
    simple: np.ndarray


def polygons(labels: np.ndarray, background: int = -1) -> list[Polygon]:
    """Largest first. Drawn in that order on the background, each class keeps an IoU of 0.98."""
    parts = sorted(_parts(labels, background), key=lambda part: -part.area)
    areas = np.bincount(labels.ravel() + 1, minlength=background + 2)[1:]
    exact = np.zeros(len(areas), bool)
    while True:
        result = [Polygon(p.label, p.exact if exact[p.label] else p.simple) for p in parts]
        drawn = _drawn(result, labels.shape, background)
        wrong = drawn != labels
        lost, gained = (
            np.bincount(own[wrong] + 1, minlength=len(exact) + 1)[1:] for own in (labels, drawn)
        )
        poor = (areas > 0) & (areas - lost < _LEAST_IOU * (areas + gained))
        if exact.all() or not poor.any():
            return result
        # If their own outlines are exact already, their neighbours' are at fault.
        exact |= poor if (poor & ~exact).any() else True


def _parts(labels: np.ndarray, background: int) -> Iterator[_Part]:
    for label in np.setdiff1d(labels, background).tolist():
        numbers, _ = ndimage.label(labels == label)
        for number, box in enumerate(ndimage.find_objects(numbers), 1):
            mask = numbers[box] == number
            arcs, area = _arcs(mask), int(mask.sum())
            exact = simple = np.concatenate([_corners(arc)[:-1] for arc in arcs])
            for tolerance in _TOLERANCES if _WRONG_SHARE * area >= 1 else ():
                points = np.concatenate([approximate_polygon(a, tolerance)[:-1] for a in arcs])
                drawn = _drawn([Polygon(0, points)], mask.shape) == 0 if len(points) > 2 else False
                if np.count_nonzero(drawn != mask) <= _WRONG_SHARE * area:
                    simple = points
                    break
            corner = box[1].start, box[0].start
            yield _Part(label, area, exact + corner, simple + corner)


def _arcs(mask: np.ndarray) -> list[np.ndarray]:
    """One closed walk round a part and its holes, cut wherever a slit begins or ends."""
    height, width = mask.shape
    places = np.arange(width + 2) - 0.5, np.arange(height + 2) - 0.5
    lines: Any = contour_generator(*places, np.pad(mask, 1), line_type="Separate").lines(
        0.5 + _INSET
    )
    rings = sorted((np.round(line[:-1], 2) for line in lines), key=lambda ring: ring[:, 1].min())
    points, ends = np.concatenate(rings), np.cumsum([len(ring) for ring in rings])
    following = np.arange(1, len(points) + 1)
    following[ends - 1] = ends - [len(ring) for ring in rings]
    index = {point: at for at, point in enumerate(map(tuple, points.tolist()))}

    # Each slit runs straight up from a hole's top, to the outline or to a hole that reaches higher.
    slits = {}
    for ring in rings[1:]:
        x, y = ring[ring[:, 1].argmin()].tolist()
        top = np.flatnonzero(np.append(True, ~mask[: int(y), int(x)]))[-1]
        start, end = index[x, y], index[x, round(top + _INSET, 2)]
        slits[start], slits[end] = end, start

    walk, cuts, at = [0], [0], 0
    while len(walk) == 1 or at:
        if at in slits:
            at = slits[at]
            cuts += [len(walk) - 1, len(walk)]
            walk.append(at)
        at = int(following[at])
        walk.append(at)
    stops = sorted({*cuts, len(walk) // 2, len(walk) - 1})
    return [points[walk[first : last + 1]] for first, last in pairwise(stops)]


def _corners(arc: np.ndarray) -> np.ndarray:
    before, after = arc[1:-1] - arc[:-2], arc[2:] - arc[1:-1]
    turns = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]) > _STRAIGHT
    return arc[np.concatenate([[True], turns, [True]])]


def _drawn(shapes: list[Polygon], size: tuple[int, ...], background: int = -1) -> np.ndarray:
    canvas = Image.new("I", size[::-1], background)  # type: ignore[arg-type]
    pen = ImageDraw.Draw(canvas)
    for label, points in shapes:
        pen.polygon(points.ravel().tolist(), fill=label, outline=label)
    return np.asarray(canvas)
