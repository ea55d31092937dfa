"""Pairs images with label files: by a list, by name, across affixes, or as a tool renamed them."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from unicodedata import normalize
from urllib.parse import unquote

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Example
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    FileIndex,
    file_stem,
    find_files,
    not_through_links,
    relative_name,
    without_type,
)
from jcseg_jax.data.pairing.affixes import Affixes, infer_affixes
from jcseg_jax.data.pairing.selection import SplitReader, folder_of, recording
from jcseg_jax.data.pairing.words import in_label_folder, names_images, names_labels, stem_key
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.errors import InputError, abridged

LabelNames = dict[Path, str]  # each label file's name in its folder, without its type
Pairs = list[tuple[Example, Path | None]]
# Tools differ on whether a pixel's place is its corner or its centre.
_TOLERATED_PIXELS = 0.75


def label_names(settings: DataSettings, folder: Path, files: list[Path]) -> LabelNames:
    """The files that have the config's prefix and suffix, named without those."""
    affixes, names = Affixes(settings.label_prefix or "", settings.label_suffix or ""), {}
    images = (settings.folder / part.images for _, part in settings.parts())
    for path in not_through_links(files, folder, images):
        name = PurePosixPath(relative_name(path, folder))
        # The suffix may or may not include the file's type.
        if core := affixes.strip(file_stem(name)) or affixes.strip(name.name):
            names[path] = str(name.parent / without_type(core))
    return names


def match_labels(split: SplitReader, examples: list[Example], labels: LabelNames) -> Pairs:
    """Each example with its file, if it has one. One that is ambiguous becomes a problem."""
    dataset, folder, listed = split.dataset, folder_of(split.labels), split.listed_labels
    as_typed = FileIndex((relative_name(path, folder), path) for path in labels if listed)
    index = _LabelIndex(split, [e.name for e in examples if e.name not in listed], labels)
    pairs, owners = Pairs(), dict[Path, str]()
    for example in examples:
        with recording(dataset):
            typed = listed.get(example.name, "")
            file = as_typed.find(typed) if typed else None
            if not file and PurePosixPath(typed).suffix[1:].isalpha():
                raise InputError(f"{example.source}: its labels '{typed}' are not in {folder}.")
            file = file or index.find(example.name)
            if file and owners.setdefault(file, example.source) != example.source:
                raise InputError(
                    f"{example.source}: would share the labels {file} with {owners[file]}. Give "
                    "each its own, under the same name and subfolder."
                )
            pairs.append((example, file))
    dataset.accounted.update(owners)
    dataset.label_files.update(owners)
    return pairs


class _LabelIndex:
    """Finds a label file by its image's name, whatever affixes and folders tell their roles."""

    def __init__(self, split: SplitReader, images: list[str], labels: LabelNames) -> None:
        folder = folder_of(split.labels)
        self._affixes, kinds = infer_affixes([*map(without_type, images)], labels.values())
        if kinds[1:]:
            raise InputError(
                f"{folder}: has several kinds of labels for each image: {abridged(kinds)}. Choose "
                "one with data.label_suffix or data.label_prefix."
            )
        for kind in kinds:
            finding = f"Images named {self._affixes} are paired with labels named {kind}"
            split.dataset.findings.add(finding, folder)
            labels = {path: core for path, name in labels.items() if (core := kind.strip(name))}
        # All get one type, since a label's type says nothing about its image's.
        self._by_name = FileIndex((f"{name}.png", path) for path, name in labels.items())
        self._by_place = cache(lambda: FileIndex((f"{_place(labels[p])}.png", p) for p in labels))
        self._places = set(map(_place, labels.values()))
        cores = map(self._core, split.image_names)
        self._claimed = {stem_key(core) for core in cores if _place(core) in self._places}

    def find(self, image: str) -> Path | None:
        core = self._core(image)
        if stem_key(core) in self._claimed and _place(core) not in self._places:
            return None  # `y/0` does not borrow the labels of `x/0`.
        try:
            return self._by_name.find(f"{core}.png")
        except InputError:
            return self._by_place().find(f"{_place(core)}.png")

    def _core(self, image: str) -> str:
        return self._affixes.strip(name := without_type(image)) or name


def _place(name: str) -> str:
    """`north/images/1` and `north/masks/1` -> `north/1`."""
    *folders, stem = name.casefold().split("/")
    return "/".join([*(up for up in folders if not (names_images(up) or names_labels(up))), stem])


def other_stems(split: SplitReader, labels: LabelNames, bare: Collection[Example]) -> set[str]:
    """What a spare label file may be called without having been meant for a `bare` image.

    Its folder may hold the labels of another split too, or several kinds for each image.
    """
    root, part = split.settings.folder, split.part
    apart = [
        root / folder
        for other in split.settings.splits().values()
        if other.labels != part.labels and other.images != part.images
        for folder in (other.images, other.labels)
        if folder and not split.images.is_relative_to(root / folder)
    ]
    skipped = {*labels, *(Path(example.source) for example in bare)}
    stems = {stem_key(name) for path, name in labels.items() if path in split.dataset.label_files}
    for folder in {root, split.images}:
        with suppress(InputError, OSError):
            stems.update(
                stem_key(file_stem(path))
                for path in set(find_files(folder, IMAGE_TYPES)) - skipped
                if not any(map(path.is_relative_to, apart))
                and not in_label_folder(path.relative_to(folder))
            )
    return stems


def image_finder(folder: Path, images: list[Path]) -> Callable[[str], Path | None]:
    """Finds an image by its name, or by the one that an annotation tool has made of that."""

    @cache
    def index(spell: Callable[[str], str]) -> FileIndex:
        return FileIndex((spell(relative_name(path, folder)), path) for path in images)

    def guesses(name: str) -> Iterator[Path | None]:
        yield index(str).find(name)
        path, marks = PurePosixPath(unquote(name).replace("\\", "/")), 1
        name = path.name
        while marks:
            # Uploads come first, so that two images that one upload could be are both found.
            for spell in (_as_uploaded, unquote, _as_uploaded_from_macos):
                yield index(spell).find(f"{path.parent}/{name}")
            # Label Studio's marks go one at a time, since a date in front looks like one.
            name, marks = re.subn(r"^[0-9a-f]{8}(?:-|__)", "", name)

    return lambda name: next(filter(None, guesses(name)), None)


def named_after_images(split: SplitReader, files: list[Path], images: list[Path]) -> LabelNames:
    """Label files that have no image's name take that of the image which they were made for."""
    labels, folder = label_names(split.settings, split.labels, files), split.images
    taken, known = set(map(stem_key, labels.values())), {stem_key(path.stem) for path in images}
    find = image_finder(folder, [path for path in images if stem_key(path.stem) not in taken])
    return labels | {
        path: without_type(relative_name(image, folder))
        for path, name in labels.items()
        if stem_key(name) not in known and (image := find(f"{name}.png"))
    }


def _as_uploaded(name: str) -> str:
    """`plot a (1).png` -> `plot_a_1.png`, by the rule of Django, which Label Studio runs on."""
    return re.sub(r"[^-\w./]", "", name.replace(" ", "_"))


def _as_uploaded_from_macos(name: str) -> str:
    """There, accents are characters of their own, which an upload loses."""
    return _as_uploaded(normalize("NFD", name))


def check_place(image: Path, mask: Path) -> None:
    """A georeferenced mask must lie where its image does."""
    if (theirs := header_of(mask)).corners is None or (ours := header_of(image)).corners is None:
        return
    assert ours.shape
    pixel = np.hypot(*(ours.corners[1] - ours.corners[0])) / np.hypot(*ours.shape)
    gap = np.abs(ours.corners - theirs.corners).max()
    # Some tools give a mask that has no place one in pixels.
    is_placed = theirs.corners[0].any() and ours.corners[0].any()
    if is_placed and gap > _TOLERATED_PIXELS * pixel:
        raise InputError(
            f"{mask}: lies {gap / pixel:,.1f} pixels away from its image {image.name}, or in "
            "another CRS. Set data.format: geo, which aligns labels by their place."
        )
