"""The ways in which a folder's files may be images and their masks, the likeliest first."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.discovery.census import hold_labels
from jcseg_jax.data.discovery.inventory import (
    Inventory,
    Proposal,
    by_split,
    common_folder,
    propose_splits,
)
from jcseg_jax.data.discovery.mask_names import by_affixes, label_affixes, namings
from jcseg_jax.data.files import IMAGE_TYPES, MASK_TYPES, VIDEO_TYPES
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.pairing import words
from jcseg_jax.data.pairing.affixes import cores_of
from jcseg_jax.data.pairing.strays import DATA_TYPES
from jcseg_jax.errors import InputError, abridged

_MAX_CHOICES = 3  # of affixes, of kinds of mask and of kinds of image
_IsNamed = Callable[[str], bool]


class _Kind(NamedTuple):
    """Of a split's images, or of its masks: masks/ and masks_color/ are two."""

    name: tuple[str, ...]  # the same in every split
    folders: list[Path]  # as north/masks and south/masks
    files: list[Path]


def mask_layouts(inventory: Inventory) -> Iterator[Proposal]:
    choices, tried = _masks(inventory), []
    layouts = (found | splits for masks, found in choices for splits in _splits(inventory, masks))
    for layout in itertools.chain(layouts, _lone_pair(inventory)):
        if layout.data not in tried:
            tried.append(layout.data)
            yield from (layout | naming for naming in namings(layout.settings(inventory.root)))


def _lone_pair(inventory: Inventory) -> Iterator[Proposal]:
    """One image, stack or video with one file of labels, whatever their names are."""
    files = inventory.of_type((*IMAGE_TYPES, *VIDEO_TYPES))
    for images, labels in itertools.permutations(files) if len(files) == 2 else ():
        if words.names_labels(labels.stem) and not words.names_labels(images.stem):
            part = SplitSettings(images=images, labels=labels)
            yield Proposal({"train": [part]}, [f"{labels} is taken for the labels of {images}."])


def _masks(inventory: Inventory) -> Iterator[tuple[set[Path], Proposal]]:
    """By their folders' names, by their own names, and by their looks."""
    # Text files count only in a folder for labels that holds no other data.
    homes = {path.parent for path in inventory.of_type({*DATA_TYPES} - {".txt"})}
    files = [
        path
        for path in inventory.of_type(MASK_TYPES)
        if path.suffix.lower() != ".txt"
        or (path.parent not in homes and words.in_label_folder(path))
    ]
    masks = set(filter(words.in_label_folder, files))
    if is_named := 0 < len(masks) < len(files):
        yield masks, Proposal()
    for affixes in (likely := label_affixes(files))[:_MAX_CHOICES]:
        named = {path for path in files if affixes.strip(path.stem) or affixes.strip(path.name)}
        yield named, by_affixes(affixes)
    if len(folders := grouped(files, lambda path: path.parent)) < 2:
        return  # No folder would be left for the images.
    flat = [
        folder
        for folder, paths in folders.items()
        if not ((is_named or likely) and words.names_by_product(folder.name))
        and hold_labels([inventory.root / path for path in paths])
    ]
    if flat:
        guess = f"Taken for masks by their looks: {abridged(flat)}."
        yield {path for folder in flat for path in folders[folder]}, Proposal(guesses=[guess])


def _splits(inventory: Inventory, masks: set[Path]) -> Iterator[Proposal]:
    """Each choice among the kinds of image and of mask, made alike in all splits."""
    images = [path for path in inventory.images if path not in masks]
    labels, guesses = by_split(sorted(masks)), []
    if {"val", "test"} <= labels.keys():
        in_test, in_val = (_variety(inventory.root, labels[split]) for split in ("test", "val"))
        if 2 * in_test <= in_val:
            guesses.append("The test masks hold few classes, so the validation split is used.")
            del labels["test"]
    homes = {path.parent for path in images}
    among_images = 2 * sum(path.parent in homes for path in masks) > len(masks)
    is_named = words.names_images if among_images else words.names_labels
    kinds, shared = {}, labels.get(None, [])  # Several splits' masks may share one folder.
    for split, files in by_split(images).items():
        stems = {words.stem_key(path.stem) for path in files}
        if split in labels or any(cores_of(path.stem) & stems for path in shared):
            theirs = labels.get(split, shared)
            kinds[split] = _kinds_of(files, words.names_images), _kinds_of(theirs, is_named)
        else:
            folder = common_folder(path.parent for path in files)
            guesses.append(f"{folder} has no masks, and is not used.")
    if not kinds:
        return
    leading = kinds.get("train") or next(iter(kinds.values()))
    for wanted in itertools.product(*(choices[:_MAX_CHOICES] for choices in leading)):
        found = {
            split: _parts([*map(_like, wanted, choices)], {*images, *masks})
            for split, choices in kinds.items()
        }
        yield from propose_splits(inventory.with_lists(found), guesses)


def _variety(root: Path, files: list[Path]) -> int:
    """The number of distinct pixels in a few of the files, up to a few dozen in each."""
    pixels = set()
    for path in spaced(files, 8):
        with suppress(InputError):
            pixels |= set(map(tuple, read_stored(root / path).pixels[:65].tolist()))
    return len(pixels)


def _like(wanted: _Kind, kinds: list[_Kind]) -> _Kind:
    return next((kind for kind in kinds if kind.name == wanted.name), kinds[0])


def _parts(kinds: list[_Kind], files: set[Path]) -> list[SplitSettings]:
    """One folder of images and one of masks, unless those would take in others of the `files`."""
    commons = [common_folder(kind.folders) for kind in kinds]
    others = files.difference(*(kind.files for kind in kinds))
    is_spread = 1 < max(len(kind.folders) for kind in kinds) <= 100
    if not (is_spread and any(path.is_relative_to(up) for path in others for up in commons)):
        return [SplitSettings(images=commons[0], labels=commons[1])]
    images, labels = (kind.folders for kind in kinds)
    if len(labels) == 1:
        return [SplitSettings(images=folder, labels=labels[0]) for folder in images]

    def nearest(masks: Path) -> Path:
        def fit(folder: Path) -> tuple[int, int]:
            return len(common_folder([folder, masks]).parts), len({*folder.parts} & {*masks.parts})

        return max(images, key=fit)

    return [SplitSettings(images=nearest(folder), labels=folder) for folder in labels]


def _kinds_of(files: list[Path], is_named: _IsNamed) -> list[_Kind]:
    """Below the last folder that names a role or a split, folders mostly just sort the files."""

    @cache
    def top_of(folder: Path) -> Path:
        is_top = is_named(folder.name) or words.split_named(Path(folder.name)) or not folder.parts
        return folder if is_top else top_of(folder.parent)

    def name_of(top: Path) -> tuple[str, ...]:
        return tuple(words.without_split(part) for part in top.parts if is_named(part))

    by_top, kinds = grouped(files, lambda path: top_of(path.parent)), []
    for name, folders in grouped(by_top, name_of).items():
        paths = [path for top in folders for path in by_top[top]]
        folders = folders if name else [common_folder(path.parent for path in paths)]
        kinds.append(_Kind(name, folders, paths))
    return [narrow for kind in _ranked(kinds, is_named) for narrow in _narrowed(kind, is_named)]


def _narrowed(kind: _Kind, is_named: _IsNamed) -> Iterator[_Kind]:
    """The kind itself, and then those that its subfolders may be."""
    yield kind
    top, *others = kind.folders
    below = grouped(kind.files, lambda path: Path(*path.parent.parts[: len(top.parts) + 1]))
    if others or len(below) < 2:
        return
    if 2 * len({path.stem for path in kind.files}) <= len(kind.files) + len(below):
        # They repeat each other's names, as masks/semantic and masks/instance do.
        children = [_Kind((*kind.name, sub.name), [sub], paths) for sub, paths in below.items()]
        yield from _ranked(children, is_named)
    if 0 < 4 * len(below.pop(top, [])) < len(kind.files):
        # A few files lie loose, beside the folders that hold the data.
        yield _Kind((*kind.name, "*"), [*below], [p for p in kind.files if p.parent != top])


def _ranked(kinds: list[_Kind], is_named: _IsNamed) -> list[_Kind]:
    """The likeliest first. By-products count only if there is nothing else."""

    def rank(kind: _Kind) -> tuple[bool, bool, bool, int, bool]:
        return (
            not any(map(is_named, kind.name[-1:])),
            words.names_by_product("/".join(kind.name)),
            words.names_by_product(str(kind.folders[0])),
            -len(kind.files),
            words.names_strokes("/".join(kind.name)),
        )

    ranked = sorted(kinds, key=rank)
    return [kind for kind in ranked if rank(kind)[2] <= rank(ranked[0])[2]]
