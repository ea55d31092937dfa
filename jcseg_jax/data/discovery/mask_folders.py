"""The ways in which a folder's files may be images and their masks, the likeliest first."""

import contextlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.config.data import Split, SplitSettings
from jcseg_jax.data.discovery.folder_kinds import Kind, kinds_of
from jcseg_jax.data.discovery.inventory import Inventory, by_split, common_folder
from jcseg_jax.data.discovery.looks import hold_labels, spaced
from jcseg_jax.data.discovery.proposal import Proposal, Splits, propose_splits
from jcseg_jax.data.discovery.tables import with_lists
from jcseg_jax.data.files import IMAGE_TYPES, MASK_TYPES, VIDEO_TYPES
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.pairing import words
from jcseg_jax.data.pairing.affixes import Affixes, cuts
from jcseg_jax.errors import InputError, abridged

_SAMPLED_MASKS = 8
_FEW_COLOURS = 64
_MAX_CHOICES = 3  # of affixes, of kinds of mask and of kinds of image
_MAX_PARTS = 100


class _Masks(NamedTuple):
    files: set[Path]
    affixes: Affixes = Affixes()
    guesses: tuple[str, ...] = ()


def propose_masks(inventory: Inventory) -> Proposal | None:
    return next(mask_layouts(inventory), None)


def mask_layouts(inventory: Inventory) -> Iterator[Proposal]:
    for masks in _find_masks(inventory):
        images = [path for path in inventory.of_type(IMAGE_TYPES) if path not in masks.files]
        yield from _layouts(inventory, images, masks)
    yield from _lone_pair(inventory)


def _lone_pair(inventory: Inventory) -> Iterator[Proposal]:
    """One image, stack or video with one file of labels, whatever their names are."""
    if len(files := inventory.of_type((*IMAGE_TYPES, *VIDEO_TYPES))) != 2:
        return
    for images, labels in (files, files[::-1]):
        if words.names_labels(labels.stem) and not words.names_labels(images.stem):
            split = SplitSettings(images=images, labels=labels)
            yield Proposal({"train": split}, [f"{labels} is taken for the labels of {images}."])


def _layouts(inventory: Inventory, images: list[Path], masks: _Masks) -> Iterator[Proposal]:
    files, guesses = sorted(masks.files), list(masks.guesses)
    labels = by_split(files)
    if {"val", "test"} <= set(labels) and 2 * _variety(inventory, labels["test"]) <= _variety(
        inventory, labels["val"]
    ):
        guesses.append("The test masks hold few of the classes, so the validation split is used.")
        del labels["test"]
    homes = {path.parent for path in images}
    among = 2 * sum(path.parent in homes for path in files) > len(files)
    kinds: dict[str | None, tuple[list[Kind], list[Kind]]] = {}
    for split, own in by_split(images).items():
        stems = {path.stem.casefold() for path in own}
        # Several splits' masks may share one folder.
        shared = (core in stems for path in labels.get(None, []) for core, _ in cuts(path.stem))
        if theirs := labels.get(split) or (labels[None] if any(shared) else []):
            is_named = words.names_images if among else words.names_labels
            kinds[split] = kinds_of(own, words.names_images), kinds_of(theirs, is_named)
        else:
            guesses.append(f"{common_folder(p.parent for p in own)} has no masks, and is not used.")
    if not kinds:
        return
    leading = kinds.get("train") or next(iter(kinds.values()))
    affixes = {f"label_{end}": text for end, text in masks.affixes._asdict().items() if text}
    for wanted in itertools.product(*(own[:_MAX_CHOICES] for own in leading)):
        found = Splits()
        for split, choices in kinds.items():
            found[split] = _parts(*_folders([*map(_like, wanted, choices)], images + files))
        if proposal := propose_splits(with_lists(inventory, found), list(guesses)):
            proposal.data |= affixes
            yield proposal


def _like(wanted: Kind, kinds: list[Kind]) -> Kind:
    return next((kind for kind in kinds if kind.name == wanted.name), kinds[0])


def _folders(kinds: list[Kind], files: list[Path]) -> list[list[Path]]:
    """One folder for each kind, unless that would take in others of the `files`."""
    commons = [common_folder(kind.folders) for kind in kinds]
    if 1 < max(len(kind.folders) for kind in kinds) <= _MAX_PARTS:
        others = set(files).difference(*(kind.files for kind in kinds))
        if any(path.is_relative_to(common) for path in others for common in commons):
            return [kind.folders for kind in kinds]
    return [[common] for common in commons]


def _parts(images: list[Path], labels: list[Path]) -> Split:
    """Each folder of masks with the nearest one of images."""

    def nearest(folder: Path) -> Path:
        def fit(own: Path) -> tuple[int, int]:
            return len(common_folder([own, folder]).parts), len({*own.parts} & {*folder.parts})

        return max(images, key=fit)

    if len(labels) == 1:
        return _one_or_all([SplitSettings(images=own, labels=labels[0]) for own in images])
    return _one_or_all([SplitSettings(images=nearest(own), labels=own) for own in labels])


def _one_or_all(parts: list[SplitSettings]) -> Split:
    return parts if parts[1:] else parts[0]


def _find_masks(inventory: Inventory) -> Iterator[_Masks]:
    """By their folders' names, by their own names, and by their looks."""
    texts = Counter(path.parent for path in inventory.of_type((".txt",)))
    sizes = Counter(path.parent for path in inventory.files)
    files = [
        path
        for path in inventory.of_type(MASK_TYPES)
        if path.suffix.lower() != ".txt"
        or (texts[path.parent] == sizes[path.parent] and words.in_label_folder(path))
    ]
    masks = {path for path in files if words.in_label_folder(path)}
    if named := 0 < len(masks) < len(files):
        yield _Masks(masks)
    likely = _label_affixes(files)
    for affixes in likely[:_MAX_CHOICES]:
        own = {path for path in files if affixes.strip(path.stem) or affixes.strip(path.name)}
        yield _Masks(own, affixes, (f"The masks are taken to be the files named {affixes}.",))
    folders = defaultdict(list)
    for path in files:
        if not ((named or likely) and words.names_by_product(path.parent.name)):
            folders[path.parent].append(path)
    if len({path.parent for path in (*files, *inventory.of_type(IMAGE_TYPES))}) < 2:
        return  # No folder would be left for the images.
    plain = [own for own in folders.values() if hold_labels([inventory.root / p for p in own])]
    if names := abridged(own[0].parent for own in plain):
        guess = f"Taken for masks by their looks: {names}."
        yield _Masks({path for own in plain for path in own}, guesses=(guess,))


def _label_affixes(files: list[Path]) -> list[Affixes]:
    """What may set apart the masks that lie among their images."""
    stems = Counter((path.parent, path.stem.casefold()) for path in files)
    votes, paired = Counter[Affixes](), Counter[Affixes]()
    for path in files:
        for core, affixes in cuts(path.stem):
            if bool(affixes.prefix) != bool(affixes.suffix):
                extends = (path.parent, core) in stems
                if extends or words.names_labels(str(affixes)):
                    votes[affixes] += 1
                    paired[affixes] += extends
        suffix = path.suffix.lower()
        if stems[path.parent, path.stem.casefold()] > 1 and suffix not in (".jpg", ".jpeg"):
            votes[Affixes(suffix=suffix)] += 1
            paired[Affixes(suffix=suffix)] += 1
    likely = [affixes for affixes, count in votes.items() if count < len(files)]
    most = max((votes[own] for own in likely), default=0)
    return sorted(
        [own for own in likely if not words.names_by_product(str(own))] or likely,
        key=lambda own: (
            not words.names_labels(str(own)) or 4 * votes[own] < most,
            -paired[own],
            -votes[own],
            words.names_strokes(str(own)),
            len(str(own)),
        ),
    )


def _variety(inventory: Inventory, files: list[Path]) -> int:
    """The number of distinct pixels in a few of the files."""
    pixels = set()
    for path in spaced(files, _SAMPLED_MASKS):
        with contextlib.suppress(InputError):
            mask = read_stored(inventory.root / path)
            pixels |= set(map(tuple, mask.pixels[: _FEW_COLOURS + 1].tolist()))
    return len(pixels)
