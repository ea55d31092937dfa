"""A label map as polygons with few corners: one for each object, with a slit to each hole."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from scipy import ndimage
from skimage.measure import approximate_polygon, label

from jcseg_jax.data.classes import count_classes
from jcseg_jax.data.shapes import spans

# Outlines run just inside their pixels' edges. They then cover the same pixels for tools that
# test a pixel's centre, and for those that round corners down and draw the outline, as LabelMe.
_INSET = 0.05
_TOLERANCES = (0.6, 0.8, 1.1, 1.5, 2.2, 3.2, 5.0)  # in pixels
_STRAIGHT = 1e-6
# Tools round in their own ways, so polygons are judged a little off to either side.
_NUDGES = np.array([[0.1, 0.07], [-0.1, -0.07]])
# A corner must put this many pixels right, times the root of its part's side.
_WORTH = 2.5
_LEAST_IOU = 0.983


class Polygon(NamedTuple):
    label: int
    points: np.ndarray  # (corners, 2): x and y, along the pixels' edges


class _Part(NamedTuple):
    label: int
    area: int
    outlines: list[np.ndarray]  # the exact one first
    wrong: np.ndarray  # pixels, for each

    def polygon(self, worth: float) -> Polygon:
        corners = np.array([len(points) for points in self.outlines])
        costs = worth * self.area**0.25 * corners + self.wrong
        return Polygon(self.label, self.outlines[costs.argmin()])


def polygons(
    labels: np.ndarray,
    background: int = -1,
    numbers: np.ndarray | None = None,
    layered: bool = False,
) -> list[Polygon]:
    """Largest first. Drawn in that order on the background, each class keeps an IoU of 0.98.

    Args:
        numbers: The objects, if they are not the connected parts.
        layered: Leaves out the holes that later polygons cover, as people do.
    """
    parts = sorted(_parts(labels, background, numbers, layered), key=lambda part: -part.area)
    areas = count_classes(labels, background + 1)
    worths = np.full(len(areas), _WORTH)
    while True:
        result = [part.polygon(worths[part.label]) for part in parts]
        # Tools also differ in the order in which they draw polygons that overlap.
        orders = [result] if layered else [result, result[::-1]]
        pictures = (
            picture for order in orders for picture in _drawn(order, labels.shape, background)
        )
        poor = np.any([_is_poor(labels, picture, areas) for picture in pictures], axis=0)
        if not (worths.any() and poor.any()):
            return result
        # If their own outlines are exact already, their neighbours' are at fault.
        worths[poor if worths[poor].any() else worths > 0] *= 0.65
        worths[worths < _WORTH / 50] = 0


def _is_poor(labels: np.ndarray, drawn: np.ndarray, areas: np.ndarray) -> np.ndarray:
    wrong = (drawn != labels) & (labels >= 0)
    lost, gained = (count_classes(side[wrong], len(areas)) for side in (labels, drawn))
    return (areas > 0) & (areas - lost < _LEAST_IOU * (areas + gained))


def _parts(
    labels: np.ndarray, background: int, numbers: np.ndarray | None, layered: bool
) -> Iterator[_Part]:
    objects = (labels + 1) * (labels != background) if numbers is None else numbers
    pieces = label(objects, connectivity=1)
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        mask = pieces[box] == number
        kind, is_bare = int(labels[box][mask][0]), pieces[box] == 0
        mask = _without_holes(mask, is_bare) if layered else mask
        arcs = _arcs(mask)
        outlines = [np.concatenate([_corners(arc)[:-1] for arc in arcs])]
        for tolerance in _TOLERANCES[: len(outlines[0]) // 5]:
            simple = [approximate_polygon(arc, tolerance) for arc in arcs]
            if sum(map(len, simple)) - len(arcs) < 3:
                break
            outlines.append(np.concatenate([arc[:-1] for arc in simple]))
            outlines.append(np.concatenate([arc[:-1] for arc in map(_centred, simple, arcs)]))
        corner, ends = (box[1].start, box[0].start), np.array(mask.shape[::-1])
        outlines = [points.clip(_INSET, ends - _INSET).round(2) for points in outlines]
        drawings = (_drawn([Polygon(1, points)], mask.shape, 0) for points in outlines)
        wrong = np.array([np.sum(drawing != mask) / len(_NUDGES) for drawing in drawings])
        yield _Part(kind, int(mask.sum()), [points + corner for points in outlines], wrong)


def _without_holes(mask: np.ndarray, is_bare: np.ndarray) -> np.ndarray:
    """But for those that show the background."""
    gaps = label(~np.pad(mask, 1), connectivity=2)
    kept = np.unique(gaps[np.pad(is_bare, 1, constant_values=True)])
    return ~np.isin(gaps[1:-1, 1:-1], kept)


def _centred(simple: np.ndarray, arc: np.ndarray) -> np.ndarray:
    """Chords cut every curve short, so their corners move out until they halve what they cut."""
    if len(simple) < 3:
        return simple
    keys = {point: at for at, point in enumerate(map(tuple, arc.tolist()))}
    places = [0, *(keys[point] for point in map(tuple, simple[1:-1].tolist())), len(arc) - 1]
    sides = np.diff(simple, axis=0)
    lengths = np.hypot(*sides.T).clip(_STRAIGHT)
    normals = sides[:, ::-1] * (1, -1) / lengths[:, None]
    gaps = [(arc[a : b + 1] - arc[a]).mean(axis=0) for a, b in pairwise(places)]
    shifts = normals * np.sum(normals * gaps, axis=1, keepdims=True) * lengths[:, None]
    moved = simple[1:-1] + (shifts[1:] + shifts[:-1]) / (lengths[1:] + lengths[:-1])[:, None]
    return np.vstack([simple[:1], moved, simple[-1:]])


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
    """One picture for each nudge."""
    canvases = np.full((len(_NUDGES), *size), background, np.int16)
    for canvas, nudge in zip(canvases, _NUDGES, strict=True):
        for kind, points in shapes:
            spans.polygon(points + nudge, (size[0], size[1])).paint(canvas, kind)
    return canvases
