"""The files in a folder, and what they tell of each other."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from jcseg_jax.data.discovery.proposal import Splits
from jcseg_jax.data.documents import format_of
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    FileIndex,
    file_stem,
    find_files,
    type_of,
    without_type,
)
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.pairing.selection import list_columns
from jcseg_jax.data.pairing.words import in_label_folder, split_named, stem_key
from jcseg_jax.data.tables import read_names, read_tags
from jcseg_jax.errors import InputError


class NoLabels(InputError):
    """As opposed to labels that cannot be read."""


class FaultyFiles(InputError):
    """The layout is right but for a few files, so no other should take its place."""


class Inventory:
    """All its paths are relative to `root`. If it is `tolerant`, faulty files refuse nothing."""

    def __init__(self, root: Path, tolerant: bool = False) -> None:
        self.root, self.tolerant = root, tolerant
        self.files = [path.relative_to(root) for path in find_files(root, None)]
        self.images = self.of_type(IMAGE_TYPES)

    def of_type(self, types: Collection[str]) -> list[Path]:
        return [path for path in self.files if type_of(path) in types]

    @cached_property
    def by_format(self) -> dict[str | None, list[Path]]:
        return grouped(self.files, lambda path: format_of(self.root / path))

    @cached_property
    def _images_by_stem(self) -> dict[str, list[Path]]:
        return grouped(self.images, lambda path: stem_key(file_stem(path)))

    def folder_of_images(self, names: Iterable[str], near: Path, split: str | None) -> Path | None:
        """The folder that holds most of the named images; of several, the best fit."""
        scores = Counter[Path]()
        for stem, wanted in Counter(stem_key(without_type(name)) for name in names).items():
            paths = self._images_by_stem[stem]
            paths = [path for path in paths if not in_label_folder(path)] or paths
            for folder, count in Counter(up for path in paths for up in path.parents).items():
                scores[folder] += min(count, wanted)

        def fit(folder: Path) -> tuple[int, ...]:
            shared = len(common_folder([folder, near]).parts)
            return scores[folder], split_named(folder) == split, shared, len(folder.parts)

        return max(scores, key=fit, default=None)

    def tagged_images(self, table: Path) -> set[str]:
        with suppress(InputError):
            return {row.image.replace("\\", "/") for row in read_tags(self.root / table, None)}
        return set()

    def with_lists(self, splits: Splits, lists: Sequence[Path] = ()) -> Splits:
        """Lists divide images that no folders divide, and may name their masks."""
        index, listed = FileIndex((path.as_posix(), path) for path in self.images), Splits()
        for path in lists or self.of_type((".txt", ".lst", ".csv")):
            split = split_named(Path(path.name))
            parts = splits.get(split) or splits.get(None, [])
            if split and len(parts) == 1 and not self.tagged_images(path):
                with suppress(InputError, IndexError):
                    image, labels = list_columns(read_names(self.root / path, None)[-1][1], index)
                    if index.knows(image) and (labels or split not in splits):
                        listed.setdefault(split, [parts[0].changed(list=path)])
        if "train" not in listed:
            return splits
        return {split: parts for split, parts in splits.items() if split} | listed

    def refuse(self, faults: Sequence[str], files: int) -> None:
        """For any faults in so many files."""
        if not self.tolerant and (faults := list(dict.fromkeys(faults))):
            lines = faults[:3] + [f"And {len(faults) - 3:,} more."] * (len(faults) > 3)
            raise (FaultyFiles if 2 * len(faults) < files else InputError)("\n".join(lines))


def common_folder(folders: Iterable[Path]) -> Path:
    return Path(os.path.commonpath(list(folders)))


def by_split(paths: Iterable[Path]) -> dict[str | None, list[Path]]:
    return dict(grouped(paths, lambda path: split_named(path.parent)))
