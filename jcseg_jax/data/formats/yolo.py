"""YOLO segmentation: for each image, a text file with a class number and a polygon on each line."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.class_files import find_class_file, read_class_file
from jcseg_jax.data.classes import BACKGROUND, class_key
from jcseg_jax.data.dataset import Dataset, Example, Findings
from jcseg_jax.data.discovery.inventory import Inventory, common_folder
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits, splits_of_files
from jcseg_jax.data.discovery.tables import with_lists
from jcseg_jax.data.discovery.yolo_yaml import data_yaml, labels_beside, propose_from_yaml
from jcseg_jax.data.documents import read_yaml
from jcseg_jax.data.files import IMAGE_TYPES, find_files, relative_name, tidy, without_type
from jcseg_jax.data.pairing.matching import label_names, match_labels, no_labels
from jcseg_jax.data.pairing.selection import list_files, new_split, select
from jcseg_jax.data.shapes.drawing import Drawing, Painter
from jcseg_jax.data.shapes.renaming import stem_of, with_image_names
from jcseg_jax.data.shapes.yolo_rows import no_polygons, read_drawings
from jcseg_jax.errors import InputError, abridged

_NAME_FILES = ("classes.txt", "obj.names", "classes.names", "labelmap.txt", "class_names.txt")


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = {
        name: split.model_copy(update={"labels": split.labels or labels_beside(split.images)})
        for name, split in settings.splits().items()
    }
    if not splits:
        raise InputError("data.train: is missing. Add it, or let `jcseg init` write the config.")
    folders = [settings.folder / (split.labels or "") for split in splits.values()]
    described = data_yaml(settings.folder, settings.encoding)
    if described and _has_keypoints(described, settings.encoding):
        raise no_polygons(described)
    files = dict.fromkeys(path for folder in folders for path in find_files(folder, (".txt",)))
    findings = Findings()
    numbered = read_drawings(
        [path for path in files if path.name.casefold() not in _NAME_FILES],
        settings.encoding,
        findings.add,
    )
    notes = findings.notes()
    numbers = {int(shape.label) for drawing in numbered.values() for shape in drawing.shapes}
    names = _names(settings, described, folders, numbers, notes)
    drawings = {path: _named(drawing, names) for path, drawing in numbered.items()}
    painter = Painter(settings, list(names.values()), drawings.values())
    painter.dataset.notes += notes
    for name, split in splits.items():
        with new_split(painter.dataset, name) as examples:
            examples += _examples(painter, settings, name, split, drawings)
    return painter.dataset


def recognise(inventory: Inventory) -> Proposal | None:
    found = splits_of_files(inventory, "yolo")
    if not found:
        return None
    guesses: list[str] = []
    stated = propose_from_yaml(inventory.root, guesses)
    return stated or propose_splits(with_lists(inventory, found), guesses)


def _has_keypoints(path: Path, encoding: str | None) -> bool:
    try:
        content = read_yaml(path, encoding)
    except InputError:  # It is told if the names are needed.
        return False
    return isinstance(content, dict) and bool(content.get("kpt_shape"))


def _examples(
    painter: Painter,
    settings: DataSettings,
    name: str,
    split: SplitSettings,
    drawings: dict[Path, Drawing],
) -> list[Example]:
    dataset, folder = painter.dataset, settings.folder / split.images
    labels = settings.folder / (split.labels or "")
    images = list_files(dataset, folder, IMAGE_TYPES)
    files = [path for path in list_files(dataset, labels, (".txt",)) if path in drawings]
    selection = select(dataset, settings, name, split, images)
    names = with_image_names(label_names(settings, labels, files), folder, images)
    if not selection.listed_labels:
        # The file of an image that is left out must not go to its namesake in another folder.
        others = {without_type(relative_name(path, folder)) for path in images}
        others -= {without_type(one.name) for one in selection.examples}
        names = {path: own for path, own in names.items() if own not in others}
    pairs = match_labels(dataset, selection, labels, names)
    if pairs and not any(path for _, path in pairs):
        raise InputError(no_labels(pairs[0][0], labels))
    # To YOLO, an image without a file has no objects. Its tags, if it has any, know better.
    tagged = {one.source for one, _ in pairs if selection.mixed and one.tags is not None}
    bare = [one.source for one, path in pairs if not path and one.source not in tagged]
    spare = names.keys() - {path for _, path in pairs}
    drawn = {path: names[path] for path in sorted(spare) if drawings[path].shapes}
    orphans = _orphans(settings, split, drawn) if bare and drawn else []
    if bare:
        dataset.notes.append(_note_on_bare(folder, bare, orphans))
    examples = []
    for one, path in pairs:
        if path:
            examples.append(replace(one, read_labels=partial(painter.paint, drawings[path])))
        elif one.source in tagged:
            examples.append(one)
        elif not orphans:
            examples.append(replace(one, read_labels=painter.blank))
    return examples


def _note_on_bare(folder: Path, bare: list[str], orphans: list[Path]) -> str:
    start = f"{len(bare):,} of the images in {folder} have no label file ({abridged(bare, 3)})"
    if not orphans:
        return f"{start}, so all is background."
    return (
        f"{start}, and are left out, since these files match no image: {abridged(orphans, 3)}. "
        "Give each its image's name, or remove it."
    )


def _orphans(settings: DataSettings, split: SplitSettings, spare: dict[Path, str]) -> list[Path]:
    """The label files that have no image, here or, if splits may share their folder, nearby."""
    folder = settings.folder / split.images
    if split.labels != labels_beside(split.images):
        common = common_folder([folder, settings.folder / (split.labels or "")])
        folder = common if common.is_relative_to(settings.folder) else folder
    stems = {tidy(path.stem).casefold() for path in find_files(folder, IMAGE_TYPES)}
    return [path for path, name in spare.items() if stem_of(name) not in stems]


def _named(drawing: Drawing, names: dict[int, str]) -> Drawing:
    numbers = [int(shape.label) for shape in drawing.shapes]
    if unknown := [number for number in numbers if number not in names]:
        error = f"{drawing.source}: class {unknown[0]} has no name. Add it to the names."
        return replace(drawing, shapes=[], error=error)
    return replace(
        drawing, shapes=[shape._replace(label=names[int(shape.label)]) for shape in drawing.shapes]
    )


def _names(
    settings: DataSettings,
    described: Path | None,
    folders: list[Path],
    numbers: set[int],
    notes: list[str],
) -> dict[int, str]:
    given = settings.classes
    if isinstance(given, dict):
        return {code: name for name, codes in given.items() for code in codes}
    path = settings.folder / given if isinstance(given, str) else described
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
