"""The ways in which a folder's files may be images and their masks, the likeliest first."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import BACKGROUND, class_key, merge_spellings
from jcseg_jax.data.discovery.census import hold_labels
from jcseg_jax.data.discovery.inventory import Inventory, by_split, common_folder
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits
from jcseg_jax.data.files import (
    IMAGE_TYPES,
    MASK_TYPES,
    VIDEO_TYPES,
    file_stem,
    is_file,
    relative_name,
    type_of,
    without_type,
)
from jcseg_jax.data.formats.folder import images_and_masks
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.per_class import extra_words
from jcseg_jax.data.masks.stored import readable
from jcseg_jax.data.pairing import words
from jcseg_jax.data.pairing.affixes import Affixes, cores_of, cuts, infer_affixes
from jcseg_jax.data.pairing.strays import DATA_TYPES
from jcseg_jax.data.pairing.words import names_by_product, names_labels, names_strokes, stem_key
from jcseg_jax.data.rasters.stack_files import whole_stacks
from jcseg_jax.errors import InputError, abridged

_MAX_CHOICES = 3  # of affixes, of kinds of mask and of kinds of image
_LEAST_BLANK = 0.001  # the share of black that a preview has by chance
_SAME_REGION = 0.6  # the IoU above which two masks show one thing
_IsNamed = Callable[[str], bool]


class _Kind(NamedTuple):
    """Of a split's images, or of its masks: masks/ and masks_color/ are two."""

    name: tuple[str, ...]  # the same in every split
    folders: list[Path]  # as north/masks and south/masks
    files: list[Path]


def mask_layouts(inventory: Inventory) -> Iterator[Proposal]:
    choices, tried = _masks(inventory), []
    layouts = (guess | splits for masks, guess in choices for splits in _splits(inventory, masks))
    for layout in itertools.chain(layouts, _lone_pair(inventory), _label_groups(inventory)):
        if layout.data not in tried:
            tried.append(layout.data)
            yield from (layout | naming for naming in _namings(layout.settings(inventory.root)))


def _lone_pair(inventory: Inventory) -> Iterator[Proposal]:
    """One image, stack or video with one file of labels, whatever their names are."""
    every = (inventory.root / path for path in inventory.of_type((*IMAGE_TYPES, *VIDEO_TYPES)))
    files = [path.relative_to(inventory.root) for path in whole_stacks(every)]
    for images, labels in itertools.permutations(files) if len(files) == 2 else ():
        if names_labels(file_stem(labels)) and not names_labels(file_stem(images)):
            part = SplitSettings(images=images, labels=labels)
            yield Proposal({"train": [part]}, [f"{labels} is taken for the labels of {images}."])


def _label_groups(inventory: Inventory) -> Iterator[Proposal]:
    """OME-Zarr images that hold their own labels, by the commonest name that those have."""
    images = inventory.of_type((".zarr",))
    groups = (
        group for path in images for group in sorted((inventory.root / path).glob("labels/*"))
    )
    names = Counter(group.name for group in groups if group.is_dir() and is_file(group))
    folders = {
        key: common_folder(p.parent for p in paths) for key, paths in by_split(images).items()
    }
    splits = {key: [SplitSettings(images=top, labels=top)] for key, top in folders.items()}
    for name, _ in names.most_common():
        rivals = abridged(other for other in names if other != name)
        naming = _by_affixes(Affixes(suffix=f"/labels/{name}"), rivals)
        yield from (naming | proposal for proposal in propose_splits(splits))


def _masks(inventory: Inventory) -> Iterator[tuple[set[Path], Proposal]]:
    """By their folders' names, by their own names, and by their looks."""
    # Text files count only in a folder for labels that holds no other data.
    homes = {path.parent for path in inventory.of_type({*DATA_TYPES} - {".txt"})}
    homes |= {path.parent for path in inventory.by_format["yolo"]}
    files = [
        path
        for path in inventory.of_type(MASK_TYPES)
        if path.suffix.lower() != ".txt"
        or (path.parent not in homes and words.in_label_folder(path))
    ]
    masks = set(filter(words.in_label_folder, files))
    if is_named := 0 < len(masks) < len(files):
        yield masks, Proposal()
    for affixes in (likely := _label_affixes(files))[:_MAX_CHOICES]:
        named = {
            path for path in files if affixes.strip(file_stem(path)) or affixes.strip(path.name)
        }
        yield named, _by_affixes(affixes)
    if len(folders := grouped(files, lambda path: path.parent)) < 2:
        return  # No folder would be left for the images.
    flat = [
        folder
        for folder, paths in folders.items()
        if not ((is_named or likely) and names_by_product(folder.name))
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
    is_named = words.names_images if among_images else names_labels
    kinds, shared = {}, labels.get(None, [])  # Several splits' masks may share one folder.
    for split, files in by_split(images).items():
        stems = {stem_key(file_stem(path)) for path in files}
        if split in labels or any(cores_of(file_stem(path)) & stems for path in shared):
            theirs = labels.get(split, shared)
            kinds[split] = _kinds_of(files, words.names_images), _kinds_of(theirs, is_named)
        else:
            folder = common_folder(path.parent for path in files)
            guesses.append(f"{folder} has no masks, and is not used.")
    if not kinds:
        return
    leading = kinds.get("train") or next(iter(kinds.values()))
    for wanted in itertools.product(*(choices[:_MAX_CHOICES] for choices in leading)):
        splits = {
            split: _parts([*map(_like, wanted, choices)], {*images, *masks})
            for split, choices in kinds.items()
        }
        yield from propose_splits(inventory.with_lists(splits), guesses)


def _variety(root: Path, files: list[Path]) -> int:
    """The number of distinct pixels in a few of the files, up to a few dozen in each."""
    masks = readable(root / path for path in spaced(files, 8))
    return len({tuple(pixel) for mask in masks for pixel in mask.pixels[:65].tolist()})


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
    if 2 * len({file_stem(path) for path in kind.files}) <= len(kind.files) + len(below):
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
            names_by_product("/".join(kind.name)),
            names_by_product(str(kind.folders[0])),
            -len(kind.files),
            names_strokes("/".join(kind.name)),
        )

    ranked = sorted(kinds, key=rank)
    return [kind for kind in ranked if rank(kind)[2] <= rank(ranked[0])[2]]


def _label_affixes(files: list[Path]) -> list[Affixes]:
    """What may set apart the masks that lie among their images, the likeliest first."""
    stems = Counter((path.parent, file_stem(path).casefold()) for path in files)
    votes, paired = Counter[Affixes](), Counter[Affixes]()
    for path in files:
        pairs = {
            affixes: (path.parent, core) in stems
            for core, affixes in cuts(file_stem(path))
            if bool(affixes.prefix) != bool(affixes.suffix)
        }
        suffix = type_of(path)
        if stems[path.parent, file_stem(path).casefold()] > 1 and suffix not in (".jpg", ".jpeg"):
            pairs[Affixes(suffix=suffix)] = True
        votes.update(affixes for affixes in pairs if pairs[affixes] or names_labels(str(affixes)))
        paired.update(filter(pairs.get, pairs))
    likely = [affixes for affixes, count in votes.items() if count < len(files)]
    most = max(map(votes.__getitem__, likely), default=0)

    def rank(affixes: Affixes) -> tuple[int, ...]:
        is_telling = names_labels(text := str(affixes)) and 4 * votes[affixes] >= most
        return not is_telling, -paired[affixes], -votes[affixes], names_strokes(text), len(text)

    return sorted([a for a in likely if not names_by_product(str(a))] or likely, key=rank)


def _by_affixes(affixes: Affixes, rivals: str = "") -> Proposal:
    data = {f"label_{end}": text for end, text in affixes._asdict().items() if text}
    named = f"{affixes}, and not {rivals}" if rivals else affixes
    return Proposal(data, [f"The masks are taken to be the files named {named}."])


def _namings(settings: DataSettings) -> list[Proposal]:
    """The ways in which the training masks may be named after their images, the likeliest first."""
    _, train = settings.parts()[0]
    try:
        files, masks = images_and_masks(settings, train)
    except InputError:
        return [Proposal()]  # Its trial meets the same error.
    images = [without_type(relative_name(path, settings.folder / train.images)) for path in files]
    if classes := _class_words(images, masks):
        guess = f"Each mask is taken to show the class in its name: {abridged(classes)}."
        return [Proposal({"classes": [BACKGROUND, *classes]}, [guess])]
    if settings.label_prefix or settings.label_suffix or train.list:
        return [Proposal()]
    kinds = infer_affixes(images, masks.values())[1]
    kinds.sort(key=lambda kind: (not names_labels(str(kind)), names_strokes(str(kind))))
    if set(map(stem_key, images)) & set(map(stem_key, masks.values())):
        # Masks of one name may still differ in their type.
        repeats = Counter(masks.values())
        types = Counter(type_of(path) for path, name in masks.items() if repeats[name] > 1)
        kinds = [Affixes(suffix=suffix) for suffix, _ in types.most_common()]
    chosen = [_by_affixes(kind, abridged(k for k in kinds if k != kind)) for kind in kinds]
    return chosen or [Proposal()]


def _class_words(images: list[str], masks: dict[Path, str]) -> list[str]:
    """The words that tell apart several masks of one image, if those show different things."""
    found = extra_words(masks, images, lambda word: not (names_labels(word) or word.isdecimal()))
    several = [files for files in grouped(found, lambda path: found[path][1]).values() if files[1:]]
    if 2 * len(found) <= len(masks) or not several:
        return []
    if np.mean([_repeat_each_other(files[:16]) for files in spaced(several, 8)]) > 0.5:
        return []
    classes = (word for word, _ in found.values() if class_key(word) != BACKGROUND)
    return sorted(merge_spellings(classes, []))


def _repeat_each_other(files: list[Path]) -> bool:
    """As do two annotators' masks, or a mask of classes and one of instances or of colours."""
    layers = []
    for mask in readable(files):
        is_visible = mask.pixels[:, -1] > 0 if mask.has_alpha else True
        marked = np.logical_and(mask.colours.any(axis=1), is_visible)
        if len(marked) > 1 and mask.counts[~marked].sum() < _LEAST_BLANK * mask.counts.sum():
            return True  # A mask of one class has a blank ground, and a preview has none.
        layers.append(mask.paint(np.arange(1, len(marked) + 1) * marked))
    return any(itertools.starmap(_show_the_same, itertools.combinations(layers, 2)))


def _show_the_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Each numbers its values, with 0 for its ground."""
    if first.shape != second.shape or not (shared := np.count_nonzero(first * second)):
        return False
    pairs = np.unique(first * (second.max() + 1) + second)
    is_recoloured = 2 < len(pairs) == len(np.unique(first)) == len(np.unique(second))
    return is_recoloured or bool(shared > _SAME_REGION * np.count_nonzero(first | second))
