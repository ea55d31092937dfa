"""YOLO: for each image, a text file with a class number and a box or a polygon on each line."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.text import read_text
from jcseg_jax.data.class_files import find_class_file, read_class_file
from jcseg_jax.data.classes import BACKGROUND, class_key
from jcseg_jax.data.dataset import Dataset, Findings, Remark
from jcseg_jax.data.documents import read_yaml
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.pairing.matching import (
    match_labels,
    named_after_images,
    other_stems,
)
from jcseg_jax.data.pairing.selection import SplitReader
from jcseg_jax.data.pairing.words import stem_key
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.boxes import corners_of
from jcseg_jax.data.shapes.drawing import Drawing, DrawnExamples, Shape, load_drawings, make_drawing
from jcseg_jax.errors import InputError, abridged

_NAME_FILES = ("classes.txt", "obj.names", "classes.names", "labelmap.txt", "class_names.txt")
_FAR = 2  # no fraction of an image's side is larger
_LONGEST_POSE = 1500  # numbers; a face mesh has 478 keypoints


def load(settings: DataSettings, cache: Path) -> Dataset:
    parts = {
        name: part.changed(labels=part.labels or labels_beside(part.images))
        for name, part in settings.parts()
    }
    described, description = read_data_yaml(settings.folder, settings.encoding)
    folders = [settings.folder / (part.labels or "") for part in parts.values()]
    files = [path for folder in folders for path in find_files(folder, (".txt",))]
    files = [path for path in files if path.name.casefold() not in _NAME_FILES]
    findings = Findings()
    numbered = _read_drawings(files, settings.encoding, findings.add, "kpt_shape" in description)
    notes = findings.notes()
    numbers = {int(shape.label) for drawing in numbered.values() for shape in drawing.shapes}
    homes = [settings.folder, *folders, *(folder.parent for folder in folders)]
    names = _class_names(settings, described or find_class_file(homes, _NAME_FILES), numbers, notes)
    drawings = {path: _named(drawing, names) for path, drawing in numbered.items()}
    settings, pair = settings.changed(**parts), partial(_pair, drawings)
    dataset = load_drawings(settings, drawings.values(), pair, list(names.values()))
    dataset.notes += notes
    return dataset


def labels_beside(images: Path) -> Path:
    """YOLO's rule: the last `images` in the path becomes `labels`."""
    for folder in (images, *images.parents):
        if folder.name == "images":
            return folder.with_name("labels") / images.relative_to(folder)
    return images


def read_data_yaml(folder: Path, encoding: str | None) -> tuple[Path | None, dict[str, Any]]:
    """`data.yaml`, or else any YAML file in the folder that has `names`, and its content."""
    usual = find_class_file([folder], ("data.yaml", "data.yml", "dataset.yaml"))
    for path in [usual] if usual else sorted([*folder.glob("*.yaml"), *folder.glob("*.yml")]):
        with suppress(InputError):  # It is told if the names are needed.
            content = read_yaml(path, encoding)
            if isinstance(content, dict) and (usual or "names" in content):
                return path, content
    return usual, {}


def _class_names(
    settings: DataSettings, usual: Path | None, numbers: set[int], notes: list[str]
) -> dict[int, str]:
    given = settings.classes
    if isinstance(given, dict):
        return {code: name for name, codes in given.items() for code in codes}
    if path := settings.folder / given if isinstance(given, str) else usual:
        return {
            next((code for code in codes if isinstance(code, int)), position): name
            for name, codes, position, _ in read_class_file(path, settings.encoding)
        }
    if not given:
        notes.append("No data.yaml or classes.txt names the classes. List them in data.classes.")
        return {number: f"class_{number}" for number in sorted(numbers)}
    objects = [name for name in given if class_key(name) != BACKGROUND]
    names = objects if max(numbers, default=0) < len(objects) else given
    notes.append(f"The class numbers follow data.classes: 0 is '{names[0]}'.")
    return dict(enumerate(names))


def _named(drawing: Drawing, names: dict[int, str]) -> Drawing:
    try:
        shapes = [shape._replace(label=names[int(shape.label)]) for shape in drawing.shapes]
    except KeyError as number:
        error = f"{drawing.source}: class {number} has no name. Add it to the names."
        return Drawing(drawing.source, error=error)
    return drawing._replace(shapes=shapes)


def _pair(drawings: dict[Path, Drawing], split: SplitReader) -> DrawnExamples:
    """To YOLO, an image without a file has no objects, unless its file may be misnamed."""
    images = find_files(split.images, IMAGE_TYPES)
    files = [path for path in find_files(split.labels, (".txt",)) if path in drawings]
    names = named_after_images(split, files, images)
    pairs = match_labels(split, split.select(images), names)
    used, bare = {path for _, path in pairs if path}, [image for image, path in pairs if not path]
    spare = [path for path in names if path not in used and drawings[path].shapes] if bare else []
    known = other_stems(split, names, bare) if spare else set()
    if orphans := [path for path in spare if stem_key(names[path]) not in known]:
        split.dataset.notes.append(
            "Images without a label file are left out, since these files match no image: "
            f"{abridged(orphans, 3)}. Give each its image's name, or remove it."
        )
    for example, path in pairs:
        if path:
            yield example, drawings[path]
        elif orphans or not used or (split.takes_tags and example.tags is not None):
            yield example, None
        else:
            yield example, Drawing(f"{example.source} (no label file)")


def _read_drawings(
    paths: list[Path], encoding: str | None, remark: Remark, has_keypoints: bool
) -> dict[Path, Drawing]:
    """A shape's label is its class number. Only all files together tell what the columns mean."""
    files, drawings = dict[Path, list[np.ndarray]](), {}
    for path in paths:
        try:
            text = read_text(path, encoding).replace("\N{MINUS SIGN}", "-").replace(",", ".")
            lines = map(str.split, text.split("\n"))
            files[path] = [_numbers(cells) for cells in lines if cells and cells[0][0] != "#"]
        except InputError as error:
            drawings[path] = Drawing(str(path), error=str(error))
    every = [row for rows in files.values() for row in rows]
    has_keypoints = has_keypoints or _are_poses([row[1:] for row in every if len(row) > 7])
    # A track's number may be 1, which is also a coordinate.
    tracked = any(_ends_in_track(row) and row[-1] > 1 for row in every)
    for path, rows in files.items():
        if has_keypoints and rows:
            remark("The boxes are used, and their keypoints are not", path)
            rows = [row[:5] for row in rows]
        if tracked and rows and all(map(_ends_in_track, rows)):
            remark("The last column is taken for a tracker's numbers", path)
            rows = [row[:-1] for row in rows]
        if any(map(_ends_in_confidence, rows)):
            remark("A last column is taken for the confidence of a model's predictions", path)
            rows = [row[:-1] if _ends_in_confidence(row) else row for row in rows]
        drawings[path] = make_drawing(path, rows, _shape)
    return drawings


def _numbers(cells: list[str]) -> np.ndarray:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.empty(0)


def _ends_in_track(row: np.ndarray) -> bool:
    return len(row) > 5 and row[-1] >= 1 and row[-1].is_integer() and row[1:-1].max() < _FAR


def _ends_in_confidence(row: np.ndarray) -> bool:
    return len(row) > 5 and len(row) % 2 == 0 and 0 <= row[-1] <= 1


def _are_poses(rows: list[np.ndarray]) -> bool:
    """Each is a box and as many keypoints as the others, perhaps with a confidence and a track."""
    if len(set(map(len, rows))) != 1 or len(rows[0]) > _LONGEST_POSE:
        return False
    table = np.array(rows[:: 1 + len(rows) // 50])
    if not (np.abs(table) < 1e9).all():
        return False
    centres, sides = table[:, None, :2], table[:, None, 2:4]
    for columns in (3, 2):
        count = (table.shape[1] - 4) // columns
        keypoints = table[:, 4 : 4 + count * columns].reshape(len(table), count, columns)
        points, flags = keypoints[..., :2], keypoints[..., 2:]
        # Visibility is 0, 1 or 2. A few 0s and 1s may be corners on the image's edge.
        telling = (flags == 2).any() or (count > 2 and flags.size > 8)
        if telling and np.isin(flags, (0, 1, 2)).all():
            return True
        unlabelled = (points <= 0).all(axis=2)
        in_box = (unlabelled | (np.abs(points - centres) <= 0.6 * sides).all(axis=2)).all(axis=1)
        # Small polygons fit such boxes too, but their edges do not cross.
        if in_box.mean() >= 0.8 and np.mean([*map(_crosses_itself, table)]) >= 1 / 3:
            return True
    return False


def _crosses_itself(coordinates: np.ndarray) -> bool:
    corners = coordinates[:-1:2] + 1j * coordinates[1::2]
    edges = np.roll(corners, -1) - corners
    sides = (edges.conj()[:, None] * (corners - corners[:, None])).imag
    parted = sides * np.roll(sides, -1, axis=1) < -1e-12  # an edge's ends, by another's line
    return bool((parted & parted.T).any())


def _shape(row: np.ndarray) -> Shape:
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
    elif len(points) >= 5:
        # Some converters write a polygon's box, rounded, in front of it.
        low, high = points[2:].min(axis=0), points[2:].max(axis=0)
        if np.abs(points[:2] - [(low + high) / 2, high - low]).max() < 0.002:
            points = points[2:]
    label, corners = str(int(row[0])), corners_of(points)
    return Shape(label, lambda size: spans.polygon(points * size[::-1], size), 0, is_box, corners)
