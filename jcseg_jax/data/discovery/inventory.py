"""The files in a folder, and which format each annotation file is in."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property
from pathlib import Path, PurePosixPath

from jcseg_jax.data.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    VECTOR_TYPES,
    VIDEO_TYPES,
    find_files,
    tidy,
    without_type,
)
from jcseg_jax.data.pairing.words import in_label_folder, split_named

_WINDOW = 1 << 18  # bytes read at each end of a file
_NUMBER = rb"[ \t]+-?[01](?:\.\d*)?(?:e-\d+)?"
_MARKS = {
    ".json": {
        "labelme": rb'"shapes"\s*:',
        "labelstudio": rb'"(?:(?:polygon|brush|rectangle|ellipse)labels|from_name)"\s*:',
        "coco": rb'"category_id"\s*:',
    },
    ".xml": {"cvat": rb"<annotations[\s>]"},
    ".txt": {"yolo": rb"\A\W*\d+(?=[^\n]*\.\d*[1-9])(?:%s){4}" % _NUMBER},
}


def format_of(path: Path) -> str | None:
    """The format that an annotation file seems to be in."""
    if path.suffix.lower() in VECTOR_TYPES:
        return "geo"
    marks = _MARKS.get(path.suffix.lower())
    if not marks or not path.is_file():
        return None
    with path.open("rb") as file:
        ends = file.read(_WINDOW)
        file.seek(max(len(ends), path.stat().st_size - _WINDOW))
        ends = (ends + file.read()).replace(b"\0", b"")  # as good as decoding UTF-16
    return next((name for name, mark in marks.items() if re.search(mark, ends)), None)


def common_folder(folders: Iterable[Path]) -> Path:
    return Path(os.path.commonpath(list(folders)))


def by_split(paths: Iterable[Path]) -> dict[str | None, list[Path]]:
    groups = defaultdict(list)
    for path in paths:
        groups[split_named(path.parent)].append(path)
    return groups


class Inventory:
    """All its paths are relative to `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        types = (
            *MASK_TYPES,
            *VIDEO_TYPES,
            ".json",
            ".xml",
            ".csv",
            ".tsv",
            ".lst",
            ".yaml",
            ".yml",
        )
        self.files = [path.relative_to(root) for path in find_files(root, types)]

    def of_type(self, types: Collection[str]) -> list[Path]:
        return [path for path in self.files if path.suffix.lower() in types]

    def in_format(self, name: str) -> list[Path]:
        types = [suffix for suffix, marks in _MARKS.items() if name in marks]
        return [path for path in self.of_type(types) if format_of(self.root / path) == name]

    def folder_of_images(self, names: Iterable[str], near: Path, split: str | None) -> Path | None:
        """The folder that holds most of the named images; of several, the best fit."""
        scores = Counter[Path]()
        for stem, wanted in Counter(map(_stem, names)).items():
            paths = self._images_by_stem.get(stem, [])
            paths = [path for path in paths if not in_label_folder(path)] or paths
            for folder, count in Counter(up for path in paths for up in path.parents).items():
                scores[folder] += min(count, wanted)

        def fit(folder: Path) -> tuple[int, ...]:
            shared = len(common_folder([folder, near]).parts)
            return scores[folder], split_named(folder) == split, shared, len(folder.parts)

        return max(scores, key=fit, default=None)

    @cached_property
    def _images_by_stem(self) -> dict[str, list[Path]]:
        images = defaultdict(list)
        for path in self.of_type(IMAGE_TYPES):
            images[_stem(path.name)].append(path)
        return images


def _stem(name: str) -> str:
    return without_type(tidy(PurePosixPath(name).name)).casefold()
