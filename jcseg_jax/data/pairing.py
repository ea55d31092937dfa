"""Pairs a split's images with their labels and tags."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import class_index
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    FileIndex,
    find_files,
    relative_name,
    without_type,
)
from jcseg_jax.data.images import read_image
from jcseg_jax.data.pictures.decoding import PictureFile
from jcseg_jax.data.tables import TagRow, read_names, read_tags
from jcseg_jax.errors import InputError, abridged


class LabelFinder(NamedTuple):
    files: FileIndex  # under the `label_key` of each image's name
    read: Callable[[Path, tuple[int, int]], np.ndarray]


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
        finder, owners = make_finder(split), dict[Path, Path]()
        for path in images:
            example = Example(relative_name(path, folder), str(path), partial(read_image, path))
            example = replace(
                example, tags=None if tags is None else tags[path], file=PictureFile(path)
            )
            with recording(dataset):
                if finder:
                    found = _labels_of(example, finder, settings.folder / (split.labels or ""))
                    if owners.setdefault(found, path) != path:
                        raise InputError(
                            f"{path}: would share the labels {found} with {owners[found]}. Give "
                            "each its own, under the same name and subfolder."
                        )
                    example = replace(example, read_labels=partial(finder.read, found))
                examples.append(example)
        if not images:
            raise InputError(f"{folder}: holds no images for the {name} split. Check data.{name}.")


def _labels_of(example: Example, finder: LabelFinder, place: Path) -> Path:
    found = finder.files.find(label_key(example.name))
    if found is None:
        raise InputError(
            f"{example.source}: has no labels in {place}. Add them, or set data.label_suffix if "
            "their names have an ending."
        )
    return found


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
