"""Folders of images with masks or tags, and PASCAL VOC, which is one such layout."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.config import DataSettings, SplitSettings
from jcseg_jax.data.classes import class_index, classes_and_reader
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    FileIndex,
    find_files,
    relative_name,
    without_type,
)
from jcseg_jax.data.images import read_image
from jcseg_jax.data.tables import TagRow, read_names, read_tags
from jcseg_jax.errors import InputError, abridged

# An image's name -> the reader of its labels, if it has any.
LabelFinder = Callable[[str], Callable[[tuple[int, int]], np.ndarray] | None]

_VOC_CLASSES = (  # noqa: SIM905
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
).split()
_VOC_VOID = (255, (224, 224, 192))


def load_folder(settings: DataSettings) -> Dataset:
    is_voc = settings.format == "voc"
    splits = _voc_splits(settings) if is_voc else settings.splits()
    tags = [settings.folder / split.tags for split in splits.values() if split.tags]
    if is_voc:
        classes, masks = classes_and_reader(settings, _VOC_CLASSES, _VOC_VOID)
    elif settings.classes or any(split.labels for split in splits.values()):
        classes, masks = classes_and_reader(settings)
    else:
        rows = [row for path in tags for row in read_tags(path, settings.encoding)]
        spellings = {tag.casefold(): tag for row in reversed(rows) for tag in row.tags}
        classes, masks = classes_and_reader(settings, sorted(spellings.values()))
    if not classes:
        raise InputError("data.classes: is missing. List the classes, as in [sky, road].")

    def finder(split: SplitSettings) -> LabelFinder | None:
        if split.labels is None:
            return None
        index = index_labels(settings.folder / split.labels, settings.label_suffix, MASK_TYPES)
        return lambda name: (path := index.find(label_key(name))) and partial(masks.read, path)

    dataset = Dataset(classes, {})
    for name, split in splits.items():
        add_split(dataset, name, settings, split, finder)
    return dataset


def index_labels(folder: Path, suffix: str | None, types: tuple[str, ...]) -> FileIndex:
    """Label files under the names of their images."""
    ending = (suffix or "").casefold()
    named = []
    for path in find_files(folder, (*types, Path("x" + ending).suffix)):
        name = relative_name(path, folder)
        stem = name[: len(name) - len(path.suffix)]
        # The suffix may or may not include the file's type.
        for text in (stem, name):
            if text.casefold().endswith(ending):
                named.append((label_key(text[: len(text) - len(ending)]), path))
                break
    return FileIndex(named)


def label_key(image_name: str) -> str:
    """One type for all, since a label's type says nothing about its image's."""
    return without_type(image_name) + ".png"


def add_split(
    dataset: Dataset,
    name: str,
    settings: DataSettings,
    split: SplitSettings,
    make_finder: Callable[[SplitSettings], LabelFinder | None],
    labelled: list[str] | None = None,
) -> None:
    """Pairs a split's images with their labels and tags, and records all that does not pair.

    `labelled` names the split's images, if its label file does.
    """
    examples = dataset.splits[name] = []
    with recording(dataset):
        if not (split.labels or split.tags):
            raise InputError(f"data.{name}: has neither labels nor tags. Add one of them.")
        folder = settings.folder / split.images
        images = _image_files(settings, split)
        index = FileIndex((relative_name(path, folder), path) for path in images)
        if split.list:
            path = settings.folder / split.list
            lines = read_names(path, settings.encoding)
            images = _listed(dataset, [(f"{path}, line {n}", text) for n, text in lines], index)
        elif labelled is not None:
            images = _listed(dataset, [(str(split.labels), text) for text in labelled], index)
        tags = None
        if split.tags:
            tags = _tags(dataset, settings.folder / split.tags, settings.encoding, index)
            untagged = [path.name for path in images if path not in tags]
            images = [path for path in images if path in tags]
            if untagged:
                dataset.notes.append(
                    f"{len(untagged)} images in {folder} have no row in {split.tags}, and are "
                    f"left out of the {name} split: {abridged(untagged)}."
                )
        find_labels = make_finder(split)
        for path in images:
            example = Example(relative_name(path, folder), str(path), partial(read_image, path))
            with recording(dataset):
                read_labels = find_labels and find_labels(example.name)
                if find_labels and not read_labels:
                    raise InputError(
                        f"{path}: has no labels in {settings.folder / (split.labels or '')}. Add "
                        "them, or set data.label_suffix if their names have an ending."
                    )
                own_tags = None if tags is None else tags[path]
                examples.append(replace(example, read_labels=read_labels, tags=own_tags))
        if not images:
            raise InputError(f"{folder}: holds no images for the {name} split. Check data.{name}.")


@contextmanager
def recording(dataset: Dataset, where: str = "") -> Iterator[None]:
    """Notes a problem and carries on, so that one pass finds them all."""
    try:
        yield
    except InputError as error:
        dataset.problems.append(f"{where}{error}")


def _image_files(settings: DataSettings, split: SplitSettings) -> list[Path]:
    """Images, without the masks that may lie among or below them."""
    folder = settings.folder / split.images
    files = find_files(folder, IMAGE_TYPES)
    if split.labels is None or settings.format not in ("folder", "voc"):
        return files
    labels = settings.folder / split.labels
    if labels != folder:
        inside = labels.is_relative_to(folder)
        return [path for path in files if not (inside and path.is_relative_to(labels))]
    ending = (settings.label_suffix or "").casefold()
    if not ending:
        raise InputError(
            f"{folder}: holds both images and labels. Set data.label_suffix to tell them apart."
        )
    return [
        path
        for path in files
        if not (path.name.casefold().endswith(ending) or path.stem.casefold().endswith(ending))
    ]


def _find(index: FileIndex, typed: str) -> Path:
    path = index.find(typed)
    if path is None:
        raise InputError(f"there is no image '{typed}'. Correct the name or remove the entry.")
    return path


def _listed(dataset: Dataset, entries: list[tuple[str, str]], index: FileIndex) -> list[Path]:
    found = set()
    for where, typed in entries:
        with recording(dataset, f"{where}: "):
            found.add(_find(index, typed))
    return sorted(found)


def _tags(
    dataset: Dataset, path: Path, encoding: str | None, index: FileIndex
) -> dict[Path, frozenset[int]]:
    tags: dict[Path, frozenset[int]] = {}
    for row in read_tags(path, encoding):
        with recording(dataset, f"{path}, line {row.line}: "):
            image = _find(index, row.image)
            # One row for each tag is a common way to write the table.
            tags[image] = tags.get(image, frozenset()) | _classes_of(row, dataset.classes)
    return tags


def _classes_of(row: TagRow, classes: list[str]) -> set[int]:
    # A comma separates tags too, unless it is part of a class's name.
    tags = row.tags if any("," in name for name in classes) else ",".join(row.tags).split(",")
    return {class_index(tag, classes) for tag in tags if tag.strip()}


def _voc_splits(settings: DataSettings) -> dict[str, SplitSettings]:
    lists = Path("ImageSets", "Segmentation")
    splits = {}
    for name, stems in (("train", ("train", "default")), ("test", ("val",))):
        given = getattr(settings, name)
        found = [lists / f"{stem}.txt" for stem in stems]
        found = [path for path in found if (settings.folder / path).exists()]
        if given or found or name == "train":
            usual = {"images": "JPEGImages", "labels": "SegmentationClass"}
            chosen = given.model_dump(exclude_unset=True) if given else {}
            splits[name] = SplitSettings(**usual | {"list": found[0] if found else None} | chosen)
    return splits
