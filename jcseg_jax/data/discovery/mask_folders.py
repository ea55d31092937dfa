"""Tells a folder's masks from its images, and sorts both into splits."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.discovery.inventory import Inventory, by_split, common_folder
from jcseg_jax.data.discovery.proposal import Proposal, Splits, propose_splits
from jcseg_jax.data.discovery.tables import with_lists
from jcseg_jax.data.files import IMAGE_TYPES, MASK_TYPES
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.pairing import words
from jcseg_jax.data.pairing.affixes import Affixes, cuts
from jcseg_jax.errors import InputError, abridged

_SAMPLED_MASKS = 8
_FEW_COLOURS = 64


def propose_masks(inventory: Inventory) -> Proposal | None:
    guesses: list[str] = []
    masks, affixes = _find_masks(inventory, guesses)
    images = by_split(path for path in inventory.of_type(IMAGE_TYPES) if path not in masks)
    labels, found = by_split(sorted(masks)), Splits()
    if {"val", "test"} <= set(labels) and 2 * _variety(inventory, labels["test"]) <= _variety(
        inventory, labels["val"]
    ):
        guesses.append("The test masks hold few of the classes, so the validation split is used.")
        del labels["test"]
    for split, own in images.items():
        stems = {path.stem.casefold() for path in own}
        # Several splits' masks may share one folder.
        shared = any(core in stems for path in labels.get(None, []) for core, _ in cuts(path.stem))
        if theirs := labels.get(split) or (labels[None] if shared else []):
            found[split] = SplitSettings(
                images=_folder(own, words.names_images, guesses),
                labels=_folder(theirs, words.names_labels, guesses),
            )
        else:
            guesses.append(f"{common_folder(p.parent for p in own)} has no masks, and is not used.")
    proposal = propose_splits(with_lists(inventory, found), guesses)
    if proposal:
        proposal.data |= {f"label_{end}": text for end, text in affixes._asdict().items() if text}
    return proposal


def _find_masks(inventory: Inventory, guesses: list[str]) -> tuple[set[Path], Affixes]:
    """By their folders' names, or else by their own names, or else by their looks."""
    texts = Counter(path.parent for path in inventory.of_type((".txt",)))
    sizes = Counter(path.parent for path in inventory.files)
    files = [
        path
        for path in inventory.of_type(MASK_TYPES)
        if path.suffix.lower() != ".txt"
        or (texts[path.parent] == sizes[path.parent] and words.in_label_folder(path))
    ]
    masks = {path for path in files if words.in_label_folder(path)}
    if 0 < len(masks) < len(files):
        return masks, Affixes()
    if affixes := _label_affixes(files):
        return {
            path for path in files if affixes.strip(path.stem) or affixes.strip(path.name)
        }, affixes
    folders = defaultdict(list)
    for path in files:
        folders[path.parent].append(path)
    plain = [own for own in folders.values() if 0 < _variety(inventory, own) <= _FEW_COLOURS]
    if names := abridged(own[0].parent for own in plain):
        guesses.append(f"Taken for masks, as they have few colours: {names}.")
    return {path for own in plain for path in own}, Affixes()


def _label_affixes(files: list[Path]) -> Affixes | None:
    """What sets apart the masks that lie among their images."""
    stems = Counter((path.parent, path.stem.casefold()) for path in files)
    votes = Counter[Affixes]()
    for path in files:
        for core, affixes in cuts(path.stem):
            extends = (path.parent, core) in stems
            if bool(affixes.prefix) != bool(affixes.suffix) and (
                extends or words.names_labels(str(affixes))
            ):
                votes[affixes] += 1
        if stems[path.parent, path.stem.casefold()] > 1 and path.suffix.lower() not in (
            ".jpg",
            ".jpeg",
        ):
            votes[Affixes(suffix=path.suffix.lower())] += 1
    likely = [affixes for affixes, count in votes.items() if len(files) / 5 <= count < len(files)]
    return max(
        likely,
        key=lambda own: (votes[own], not words.names_by_product(str(own)), -len(str(own))),
        default=None,
    )


def _variety(inventory: Inventory, files: list[Path]) -> int:
    """The number of distinct pixels in a few of the files."""
    pixels = set()
    for path in files[:: max(1, len(files) // _SAMPLED_MASKS)]:
        with contextlib.suppress(InputError):
            mask = read_stored(inventory.root / path)
            pixels |= set(map(tuple, mask.pixels[: _FEW_COLOURS + 1].tolist()))
    return len(pixels)


def _folder(files: list[Path], is_named: Callable[[str], bool], guesses: list[str]) -> Path:
    """The folder for these files. Below the last telling name, folders only sort them."""

    def top(folder: Path) -> Path:
        telling = (
            up
            for up in (folder, *folder.parents)
            if is_named(up.name) or words.split_named(Path(up.name))
        )
        return next(telling, Path())

    tops = Counter(top(path.parent) for path in files)
    if not any(_telling(own, is_named) for own in tops):
        return common_folder(path.parent for path in files)
    best = max(
        tops,
        key=lambda own: (
            any(map(is_named, own.parts)),
            not words.names_by_product(str(own)),
            tops[own],
        ),
    )
    # As in north/masks and south/masks.
    alike = [own for own in tops if _telling(own, is_named) == _telling(best, is_named)]
    if others := [own for own in tops if own not in alike]:
        guesses.append(f"{best} is used, and the files in {abridged(others)} are not.")
    return common_folder(alike)


def _telling(folder: Path, is_named: Callable[[str], bool]) -> list[str]:
    return [part for part in folder.parts if is_named(part)]
