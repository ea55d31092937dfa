"""A split's images: those of its folder, its list or its annotation file, with their tags."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NoReturn

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data import tracking
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.dataset import Dataset, Example, LabelReader
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    FileIndex,
    is_file,
    is_folder,
    not_through_links,
    relative_name,
    tidy,
)
from jcseg_jax.data.images import read_image
from jcseg_jax.data.pairing.words import names_images, names_labels
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.tables import read_names, read_tags
from jcseg_jax.errors import InputError, abridged, counted

_COLUMN_GAP = r"""["']?[ ,;|]+["']?"""
_IMAGE_TYPE = "|".join(map(re.escape, IMAGE_TYPES))


class SplitReader:
    """Lists one split's examples, and leaves its notes and problems in the data set."""

    def __init__(self, dataset: Dataset, settings: DataSettings, name: str) -> None:
        self.dataset, self.settings, self.name = dataset, settings, name
        self.part = settings.splits()[name]
        self.images = settings.folder / self.part.images
        self.labels = settings.folder / (self.part.labels or "")
        # Whether an image with tags needs no labels.
        self.takes_tags = bool(self.part.tags) and (name == "train" or not self.part.labels)
        # `select` fills in the names of all the folder's images, and a list's second column.
        self.image_names: list[str] = []
        self.listed_labels: dict[str, str] = {}

    def select(self, images: list[Path]) -> list[Example]:
        """Those of the `images` that the split's list and tags name, if it has them."""
        part, folder = self.part, folder_of(self.images)
        if not (part.labels or part.tags):
            raise InputError(f"data.{self.name}: has neither labels nor tags. Add one of them.")
        searched = [self.images, self.labels] if part.labels else [self.images]
        self.dataset.searched.update(filter(is_folder, searched))
        images = not_through_links(images, folder, searched)
        name_of = cache(partial(relative_name, folder=folder))
        self.image_names = list(map(name_of, images))
        index = FileIndex(zip(self.image_names, images, strict=True))
        if part.list:
            images = self._read_list(self.settings.folder / part.list, images, index)
        self.dataset.accounted.update(images)
        tags = self._read_tags(self.settings.folder / part.tags, index) if part.tags else {}
        untagged = [path.name for path in images if path not in tags]
        if part.tags and untagged and not (part.labels and self.takes_tags):
            images = [path for path in images if path in tags]
            self.dataset.notes.append(
                f"{len(untagged)} images in {folder} have no row in {part.tags}, and are "
                f"left out of the {self.name} split: {abridged(untagged)}."
            )
        if not images:
            raise InputError(
                f"{folder}: holds no images for the {self.name} split. Check data.{self.name}."
            )
        return [example_of(path, name_of(path), tags=tags.get(path)) for path in images]

    def labelled(self, readers: Iterable[tuple[Example, LabelReader | None]]) -> list[Example]:
        """The examples that have labels, or else tags where those will do."""
        kept, bare = [], []
        for example, read in readers:
            if read or (self.takes_tags and example.tags is not None):
                kept.append(replace(example, read_labels=read))
            else:
                bare.append(example)
        if not (kept or self.takes_tags):
            self.dataset.problems += [
                f"{example.source}: has no labels in {self.labels}. Add them, or set "
                "data.label_prefix or data.label_suffix if their names have one."
                for example in bare
            ]
        elif bare:
            lack = "with no labels and no tags" if self.takes_tags else "without labels"
            self.dataset.notes.append(
                f"Left out {counted(len(bare), 'image')} of {self.images} {lack} in "
                f"{self.labels}: {abridged(example.name for example in bare)}."
            )
        return kept

    def _read_list(self, path: Path, images: list[Path], index: FileIndex) -> list[Path]:
        folder, listed = folder_of(self.images), dict[Path, str]()
        named = ListedImages(path, folder, images, index)
        for place, (number, line) in enumerate(read_names(path, self.settings.encoding)):
            with recording(self.dataset, f"{path}, line {number}: "):
                image, labels = list_columns(line, index)
                if place or index.knows(image) or not _is_header(line):
                    listed[file := named.find(image)] = labels
                    self.dataset.accounted.add(Part.of(file).file)
        self.listed_labels = {relative_name(p, folder): text for p, text in listed.items() if text}
        return sorted(listed)

    def _read_tags(self, path: Path, index: FileIndex) -> dict[Path, frozenset[int]]:
        tags: dict[Path, frozenset[int]] = defaultdict(frozenset)
        classes = ClassIndex(self.dataset.classes)
        # A comma separates tags too, unless it is part of a class's name.
        keep_commas = any("," in name for name in self.dataset.classes)
        for row in read_tags(path, self.settings.encoding):
            with recording(self.dataset, f"{path}, line {row.line}: "):
                image = index.find(row.image) or no_image(row.image)
                names = row.tags if keep_commas else ",".join(row.tags).split(",")
                # One row for each tag is a common way to write the table.
                tags[image] |= {classes.require(name) for name in names if name.strip()}
        return tags


class ListedImages:
    """Finds the images that a list or a table names, also slices, windows and renamed files."""

    def __init__(self, listing: Path, folder: Path, images: list[Path], index: FileIndex) -> None:
        self._folder, self._index = folder, index
        self._followed = _followed(listing, folder, images)

    def find(self, name: str) -> Path:
        if name not in self._followed:
            path = self._folder / name
            return path if is_part(path) else self._index.find(name) or no_image(name)
        if not (file := self._followed[name]):
            raise InputError(
                f"{name[2:]} was changed or removed since it was painted. Put it back, "
                "or start `jcseg paint`, which asks about it."
            )
        return file


def read_splits(
    dataset: Dataset, settings: DataSettings, read: Callable[[SplitReader], list[Example]]
) -> Dataset:
    """Fills the data set with each split's examples. An error in one becomes a problem."""
    for name in settings.splits():
        dataset.splits[name] = []
        with recording(dataset):
            dataset.splits[name] = read(SplitReader(dataset, settings, name))
    return dataset


@contextmanager
def recording(dataset: Dataset, where: str = "") -> Iterator[None]:
    """Notes a problem and carries on, so that one pass finds them all."""
    try:
        yield
    except InputError as error:
        dataset.problems.append(f"{where}{error}")


def example_of(path: Path, name: str, **fields: Any) -> Example:
    return Example(name, str(path), partial(read_image, path), file=PictureFile(path), **fields)


def folder_of(path: Path) -> Path:
    """A split may name one file in place of a folder."""
    return path.parent if is_file(path) else path


def no_image(typed: str) -> NoReturn:
    raise InputError(f"there is no image '{typed}'. Correct the name or remove the entry.")


def list_columns(line: str, index: FileIndex) -> tuple[str, str]:
    """An image's name and its label's, which may be empty. Either may have spaces."""
    if line.startswith("./") and line.count(" ./") == 1:
        image, _, labels = line.partition(" ./")
        return image, f"./{labels}"
    if match := re.fullmatch(rf"(?i)(.+?(?:{_IMAGE_TYPE})){_COLUMN_GAP}(.+)", line):
        # `a.jpg copy.png` is one name, if there is such an image.
        is_pair = index.knows(match[1]) or "/" in match[2] or not index.knows(line)
    elif match := re.fullmatch(rf"(.+?){_COLUMN_GAP}(.+)", line):
        is_pair = index.knows(match[1]) and not index.knows(line)
    return (match[1], match[2]) if match and is_pair else (line, "")


def _is_header(line: str) -> bool:
    first, *others = re.split(_COLUMN_GAP, line)
    is_plain = not re.search(r"[\d./]", line)
    return is_plain and names_images(first) and any(map(names_labels, others))


def _followed(listing: Path, folder: Path, images: list[Path]) -> dict[str, Path | None]:
    """Where the images are now, if the list comes with checksums, as the painter's does."""
    if not (path := tracking.beside(listing)).exists():
        return {}
    with parsing(path, "as checksums"):
        entries = read_json(path, None)["images"].items()
        known = {name: (entry["file"], entry["checksum"]) for name, entry in entries}
    files = {image.relative_to(folder).as_posix(): image for image in images}
    files |= {file: folder / file for file, _ in known.values()}
    moved = tracking.Checksums().locate(known.values(), files)
    return {
        f"./{tidy(name)}": folder / moved[file, checksum] / Path(name).relative_to(file)
        if (file, checksum) in moved
        else None
        for name, (file, checksum) in known.items()
    }
