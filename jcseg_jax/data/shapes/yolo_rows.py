"""The lines of YOLO's text files. Only all of them together tell what the columns mean."""

from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.config.text import read_text
from jcseg_jax.data.dataset import Remark
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import Drawing, Shape, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

Row = np.ndarray  # a line's numbers, starting with the class; empty if it has anything else
_FAR = 2  # no fraction of an image's side is larger
_ROUNDING = 0.002
_LONGEST_POSE = 1500  # numbers; a face mesh has 478 keypoints
_SAMPLED_ROWS = 50


def read_drawings(paths: list[Path], encoding: str | None, remark: Remark) -> dict[Path, Drawing]:
    """A shape's label is its class number."""
    files, drawings = dict[Path, list[Row]](), {}
    for path in paths:
        try:
            files[path] = _rows(read_text(path, encoding))
        except InputError as error:
            drawings[path] = Drawing(str(path), [], [], error=str(error))
    rows = [row for own in files.values() for row in own]
    if _are_poses([row[1:] for row in rows if len(row) > 7]):
        raise no_polygons(next(path for path, own in files.items() if own))
    # A track's number may be 1, which is also a coordinate.
    tracked = any(_ends_in_track(row) and row[-1] > 1 for row in rows)
    for path, own in files.items():
        if tracked and own and all(map(_ends_in_track, own)):
            remark("The last column is taken for a tracker's numbers", path)
            own = [row[:-1] for row in own]
        if any(map(_ends_in_confidence, own)):
            remark("A last column is taken for the confidence of a model's predictions", path)
            own = [row[:-1] if _ends_in_confidence(row) else row for row in own]
        drawings[path] = make_drawing(path, own, _shape)
    return {path: drawings[path] for path in paths}


def no_polygons(path: Path) -> InputError:
    return InputError(
        f"{path}: is for pose estimation, and boxes with keypoints outline nothing. Export the "
        "data for segmentation."
    )


def _rows(text: str) -> list[Row]:
    lines = text.replace("\N{MINUS SIGN}", "-").replace(",", ".").split("\n")
    return [_numbers(cells) for cells in map(str.split, lines) if cells and cells[0][0] != "#"]


def _numbers(cells: list[str]) -> Row:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.empty(0)


def _ends_in_track(row: Row) -> bool:
    return len(row) > 5 and row[-1] >= 1 and row[-1].is_integer() and row[1:-1].max() < _FAR


def _ends_in_confidence(row: Row) -> bool:
    return len(row) > 5 and len(row) % 2 == 0 and 0 <= row[-1] <= 1


def _are_poses(rows: list[np.ndarray]) -> bool:
    """Each is a box and as many keypoints as the others, perhaps with a confidence and a track."""
    if len(set(map(len, rows))) != 1 or len(rows[0]) > _LONGEST_POSE:
        return False
    table = np.array(rows[:: 1 + len(rows) // _SAMPLED_ROWS])
    if not (np.abs(table) < 1e9).all():
        return False
    for columns in (3, 2):
        count = (table.shape[1] - 4) // columns
        keypoints = table[:, 4 : 4 + count * columns].reshape(len(table), count, columns)
        # Visibility is 0, 1 or 2. A few 0s and 1s may be corners on the image's edge.
        flags = keypoints[..., 2:]
        telling = (flags == 2).any() or (count > 2 and flags.size > 8)
        if telling and np.isin(flags, (0, 1, 2)).all():
            return True
        # Small polygons fit such boxes too, but their edges do not cross.
        fit = _in_boxes(keypoints[..., :2], table[:, None, :2], table[:, None, 2:4])
        if fit.mean() >= 0.8 and np.mean([*map(_crosses_itself, table)]) >= 1 / 3:
            return True
    return False


def _in_boxes(points: np.ndarray, centres: np.ndarray, sides: np.ndarray) -> np.ndarray:
    unlabelled = (points <= 0).all(axis=2)
    return (unlabelled | (np.abs(points - centres) <= 0.6 * sides).all(axis=2)).all(axis=1)


def _crosses_itself(coordinates: np.ndarray) -> bool:
    corners = coordinates[:-1:2] + 1j * coordinates[1::2]
    edges = np.roll(corners, -1) - corners
    sides = (edges.conj()[:, None] * (corners - corners[:, None])).imag
    parted = sides * np.roll(sides, -1, axis=1) < -1e-12  # an edge's ends, by another's line
    return bool((parted & parted.T).any())


def _shape(row: Row) -> Shape:
    if not len(row):
        raise ValueError("a line is not numbers with spaces between them")
    if row[0] < 0 or not row[0].is_integer():
        raise ValueError("a line does not start with a class number")
    points = spans.as_points(row[1:])
    if np.abs(points).max(initial=0) > _FAR:
        raise ValueError("its coordinates are not fractions of the image's size")
    if is_box := len(points) == 2:
        centre, sides = points
        points = spans.box(*(centre - sides / 2), *sides)
    elif _starts_with_box(points):
        points = points[2:]
    return Shape(str(int(row[0])), partial(_outline, points), is_box=is_box)


def _starts_with_box(points: np.ndarray) -> bool:
    """Some converters write a polygon's box in front of it."""
    if len(points) < 5:
        return False
    low, high = points[2:].min(axis=0), points[2:].max(axis=0)
    return bool(np.abs(points[:2] - [(low + high) / 2, high - low]).max() < _ROUNDING)


def _outline(points: np.ndarray, size: Size) -> Spans:
    return spans.polygon(points * size[::-1], size)
