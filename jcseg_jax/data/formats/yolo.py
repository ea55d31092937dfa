"""YOLO segmentation: for each image, a text file with a class number and a polygon on each line."""

import contextlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.config.text import read_text
from jcseg_jax.data.class_files import find_class_file, read_class_file
from jcseg_jax.data.classes import BACKGROUND, class_key
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits, splits_of_files
from jcseg_jax.data.discovery.tables import with_lists
from jcseg_jax.data.documents import read_yaml
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.pairing.matching import label_names, match_labels, no_labels
from jcseg_jax.data.pairing.selection import list_files, new_split, select
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import Drawing, Painter, Shape, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

_NAME_FILES = ("classes.txt", "obj.names", "classes.names", "labelmap.txt", "class_names.txt")


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = {
        name: split.model_copy(update={"labels": split.labels or _labels_beside(split.images)})
        for name, split in settings.splits().items()
    }
    if not splits:
        raise InputError("data.train: is missing. Add it, or let `jcseg init` write the config.")
    folders = [settings.folder / (split.labels or "") for split in splits.values()]
    # Until the names are known, a shape's label is its number.
    numbered = {
        path: _read(path, settings.encoding)
        for folder in folders
        for path in find_files(folder, (".txt",))
        if path.name.casefold() not in _NAME_FILES
    }
    notes: list[str] = []
    numbers = {int(shape.label) for drawing in numbered.values() for shape in drawing.shapes}
    names = _names(settings, folders, numbers, notes)
    drawings = {path: _named(drawing, names) for path, drawing in numbered.items()}
    painter = Painter(settings, list(names.values()), drawings.values())
    painter.dataset.notes += notes
    for name, split in splits.items():
        with new_split(painter.dataset, name) as examples:
            examples += _examples(painter, settings, name, split, drawings)
    return painter.dataset


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_splits(with_lists(inventory, splits_of_files(inventory, "yolo")), [])


def _labels_beside(images: Path) -> Path:
    """YOLO's rule: the last `images` in the path becomes `labels`."""
    for at in reversed(range(len(images.parts))):
        if images.parts[at] == "images":
            return Path(*images.parts[:at], "labels", *images.parts[at + 1 :])
    return images


def _examples(
    painter: Painter,
    settings: DataSettings,
    name: str,
    split: SplitSettings,
    drawings: dict[Path, Drawing],
) -> list[Example]:
    dataset, labels = painter.dataset, settings.folder / (split.labels or "")
    images = list_files(dataset, settings.folder / split.images, IMAGE_TYPES)
    files = [path for path in list_files(dataset, labels, (".txt",)) if path in drawings]
    selection = select(dataset, settings, name, split, images)
    pairs = match_labels(dataset, selection, labels, label_names(settings, labels, files))
    if pairs and not any(path for _, path in pairs):
        raise InputError(no_labels(pairs[0][0], labels))
    # To YOLO, an image without a file has no objects. Its tags, if it has any, know better.
    return [
        replace(
            one,
            read_labels=partial(
                painter.paint, drawings[path] if path else Drawing(one.source, [], [])
            ),
        )
        if path or not (selection.mixed and one.tags is not None)
        else one
        for one, path in pairs
    ]


def _read(path: Path, encoding: str | None) -> Drawing:
    try:
        text = read_text(path, encoding).replace("\N{MINUS SIGN}", "-")
    except InputError as error:
        return Drawing(str(path), [], [], error=str(error))
    rows = (line.split() for line in text.split("\n"))
    return make_drawing(path, (row for row in rows if row and row[0][0] != "#"), _shape)


def _shape(row: list[str]) -> Shape:
    try:
        number, *coordinates = (float(cell.replace(",", ".")) for cell in row)
    except ValueError:
        raise ValueError("a line is not numbers with spaces between them") from None
    if number < 0 or not number.is_integer():
        raise ValueError("a line does not start with a class number")
    points = spans.as_points(coordinates)
    if np.abs(points).max(initial=0) > 2:
        raise ValueError("its coordinates are not fractions of the image's size")
    if is_box := len(points) == 2:
        centre, sides = points
        points = spans.box(*(centre - sides / 2), *sides)
    return Shape(str(int(number)), partial(_outline, points), is_box=is_box)


def _outline(points: np.ndarray, size: Size) -> Spans:
    return spans.polygon(points * size[::-1], size)


def _named(drawing: Drawing, names: dict[int, str]) -> Drawing:
    numbers = [int(shape.label) for shape in drawing.shapes]
    if unknown := [number for number in numbers if number not in names]:
        error = f"{drawing.source}: class {unknown[0]} has no name. Add it to the names."
        return replace(drawing, shapes=[], error=error)
    return replace(
        drawing, shapes=[shape._replace(label=names[int(shape.label)]) for shape in drawing.shapes]
    )


def _names(
    settings: DataSettings, folders: list[Path], numbers: set[int], notes: list[str]
) -> dict[int, str]:
    given = settings.classes
    if isinstance(given, dict):
        return {code: name for name, codes in given.items() for code in codes}
    path = (
        settings.folder / given
        if isinstance(given, str)
        else _data_yaml(settings.folder, settings.encoding)
    )
    path = path or find_class_file(
        [settings.folder, *folders, *(f.parent for f in folders)], _NAME_FILES
    )
    if path:
        return {
            next(
                (code for code in entry.codes if isinstance(code, int)), entry.position
            ): entry.name
            for entry in read_class_file(path, settings.encoding)
        }
    if not given:
        notes.append("No data.yaml or classes.txt names the classes. List them in data.classes.")
        return {number: f"class_{number}" for number in sorted(numbers)}
    objects = [name for name in given if class_key(name) != BACKGROUND]
    names = objects if max(numbers, default=0) < len(objects) else given
    notes.append(f"The class numbers follow data.classes: 0 is '{names[0]}'.")
    return dict(enumerate(names))


def _data_yaml(folder: Path, encoding: str | None) -> Path | None:
    """`data.yaml`, or else any YAML file in the folder that has `names`."""
    if usual := find_class_file([folder], ("data.yaml", "data.yml", "dataset.yaml")):
        return usual
    for path in sorted([*folder.glob("*.yaml"), *folder.glob("*.yml")]):
        with contextlib.suppress(InputError):
            if isinstance(content := read_yaml(path, encoding), dict) and "names" in content:
                return path
    return None
