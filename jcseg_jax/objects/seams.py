"""Makes one object again of the pieces into which the sides of a map's windows cut an outline.

Two pieces are one object if they fit each other along the seam. Two objects that merely touch
there are both wider on their own sides, which the pieces of a convex object never are.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jcseg_jax.data.graphs import components
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.objects.numbering import Numbering

_REACH = 128  # pixels from a seam, within which a neck must show
_FIT = 0.5  # of the pieces' mean length along the seam, that they must share
_NECK = 0.75  # of the width that both have further in, below which what they share is a neck


def join_across(objects: Numbering, is_drawn: np.ndarray, windows: Iterable[Window]) -> np.ndarray:
    """Takes a flag for each object, and gives a key that the pieces of one object share.

    A drawn piece may go on in one that nobody drew. That may be a clump which touches several, so
    it joins only the one with the longest seam.
    """
    is_drawn, links, rests = np.append(False, is_drawn), [(0, 0)], dict[int, int]()
    sides = (side for window in windows for side in _sides(objects, window))
    for _, inner, outer in sorted(meeting for side in sides for meeting in _meetings(*side)):
        if is_drawn[inner] and objects.classes[inner] == objects.classes[outer]:
            if is_drawn[outer]:
                links.append((inner, outer))
            else:
                rests[outer] = inner
    return components(np.transpose([*links, *rests.items()]), len(is_drawn))[1:]


def _sides(objects: Numbering, window: Window) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each side beyond which the map goes on, the lines of numbers inwards and outwards."""
    wide = window.widened(_REACH, _REACH, (objects.shape[0], objects.shape[1]))
    numbers = objects(wide.slices())
    rows, columns = window.slices(wide)
    for lines, inside in ((numbers[:, columns], rows), (numbers[rows].T, columns)):
        if inside.start:
            yield lines[inside], lines[: inside.start][::-1]
        if inside.stop < len(lines):
            yield lines[inside][::-1], lines[inside.stop :]


def _meetings(inner: np.ndarray, outer: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """For each stretch where the seam cuts an object: its length, and the two pieces' numbers."""
    stretches = _runs(inner[0]) + _runs(outer[0])
    _, starts, lengths = np.unique(stretches, return_index=True, return_counts=True)
    for start, length in zip(starts, lengths, strict=True):
        middle = start + length // 2
        if inner[0, middle] and outer[0, middle]:
            seam = (_width(inner, 0, middle) + _width(outer, 0, middle)) / 2
            further = min(_width(side, int(seam / 2), middle) for side in (inner, outer))
            if length >= max(_FIT * seam, _NECK * further):
                yield length, inner[0, middle], outer[0, middle]


def _width(lines: np.ndarray, depth: int, place: int) -> int:
    """Of the piece that meets the seam at that place, so many lines from it."""
    line = lines[min(depth, len(lines) - 1)]
    runs = _runs(line)
    return int(np.sum(runs == runs[place])) if line[place] == lines[0, place] else 0


def _runs(line: np.ndarray) -> np.ndarray:
    return np.cumsum(np.diff(line, prepend=-1) != 0)
