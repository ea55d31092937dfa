"""For each format, the ways in which a folder may be laid out in it."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.discovery.inventory import Inventory, by_split, common_folder
from jcseg_jax.data.discovery.maps import map_layouts
from jcseg_jax.data.discovery.mask_layouts import mask_layouts
from jcseg_jax.data.discovery.proposal import Proposal, Splits, labels_of, propose_splits
from jcseg_jax.data.documents import format_of
from jcseg_jax.data.files import find_files
from jcseg_jax.data.formats import coco, cvat, labelstudio, siftflow, voc, yolo
from jcseg_jax.data.formats.catalogue import Parser
from jcseg_jax.data.pairing.matching import image_finder
from jcseg_jax.data.pairing.words import split_named
from jcseg_jax.data.tables import read_names
from jcseg_jax.errors import InputError

_YOLO_SPLITS = ("train", "test", "val", "valid", "validation")


def _siftflow(inventory: Inventory) -> Iterator[Proposal]:
    lists = (p for p in inventory.files if p.name == siftflow.TEST_LIST and len(p.parts) <= 2)
    if any((inventory.root / path).with_name("SemanticLabels").is_dir() for path in lists):
        yield Proposal()


def _voc(inventory: Inventory) -> Iterator[Proposal]:
    folders = {up for path in inventory.files for up in path.parents}
    needed = voc.VOC_FOLDERS.images, voc.VOC_FOLDERS.labels or ""
    if roots := sorted(up for up in folders if all(up / name in folders for name in needed)):
        guesses = [f"{roots[0]} is used, and {other} is not." for other in roots[1:]]
        yield Proposal({"root": roots[0]} if roots[0].parts else {}, guesses)


def _catalogues(name: str, parse: Parser, inventory: Inventory) -> Iterator[Proposal]:
    splits, guesses, errors = Splits(), [], []
    # One image of each name, since its folder is still to be found.
    find = image_finder(Path(), list({Path(path.name) for path in inventory.images}))

    def original(name: str) -> str:
        with suppress(InputError):
            return str(find(name) or name)
        return name

    for path in inventory.by_format[name]:
        try:
            catalogue = parse(inventory.root / path, None)
        except InputError as error:
            errors.append(error)
            continue
        subsets = {split_named(Path(subset)): f"{subset}/" for subset in sorted(catalogue.subsets)}
        for split, start in (subsets if len(subsets) > 1 else {split_named(path): ""}).items():
            names = [original(image) for image in catalogue.drawings if image.startswith(start)]
            if (images := inventory.folder_of_images(names, path.parent, split)) is None:
                guesses.append(f"The images that {path} names are not in the folder. Add them.")
            if split in splits:
                guesses.append(f"{labels_of(splits[split])} is used, and {path} is not.")
            splits.setdefault(split, [SplitSettings(images=images or path.parent, labels=path)])
    if errors and not splits:
        raise errors[0]
    return propose_splits(splits, [*guesses, *(f"Not used: {error}" for error in errors)])


def _file_for_each_image(inventory: Inventory, name: str) -> Splits:
    splits = Splits()
    for split, files in by_split(inventory.by_format[name]).items():
        labels = common_folder(path.parent for path in files)
        images = inventory.folder_of_images((path.stem for path in files), labels, split)
        splits[split] = [SplitSettings(images=images or labels, labels=labels)]
    return splits


def _folder(inventory: Inventory) -> Iterator[Proposal]:
    yield from mask_layouts(inventory)
    splits = Splits()
    for path in inventory.of_type((".csv",)):
        split = split_named(path)
        if images := inventory.folder_of_images(inventory.tagged_images(path), path.parent, split):
            splits.setdefault(split, [SplitSettings(images=images, tags=path)])
    yield from propose_splits(splits)


def _yolo(inventory: Inventory) -> Iterator[Proposal]:
    """By its `data.yaml`, if that leads to labelled training images."""
    if not (found := _file_for_each_image(inventory, "yolo")):
        return
    path, content = yolo.read_data_yaml(inventory.root, None)
    name, base = path and path.name, next(iter(_entries(content.get("path"))), "")
    stated, guesses = Splits(), []
    for key in _YOLO_SPLITS:
        try:
            parts = [_yolo_part(inventory.root, base, text) for text in _entries(content.get(key))]
            if any(_overlap(part, other) for part in parts for other in stated.get("train", ())):
                raise InputError("it has training images.")
            if parts and parts not in stated.values():
                stated.setdefault(split_named(Path(key)), parts)
        except InputError as error:
            guesses.append(f"The {key} split of {name} is not used: {error}")
    yield from propose_splits(stated if "train" in stated else inventory.with_lists(found), guesses)


def _vocxml(inventory: Inventory) -> Iterator[Proposal]:
    # VOC has lists for other tasks too, and in Main some for each class, as `cat_train.txt`.
    lists = [p for p in inventory.files if p.parent.name == "Main" and p.stem.isalpha()]
    if splits := _file_for_each_image(inventory, "vocxml"):
        yield from propose_splits(inventory.with_lists(splits, lists))


def _overlap(first: SplitSettings, second: SplitSettings) -> bool:
    folders = first.images, second.images
    return common_folder(folders) in folders and first.list == second.list


def _entries(value: Any) -> list[str]:
    listed = value if isinstance(value, list) else [value]
    texts = (entry.strip().replace("\\", "/") for entry in listed if isinstance(entry, str))
    return [text for text in dict.fromkeys(texts) if text not in ("", "null", "None", "~")]


def _yolo_part(root: Path, base: str, entry: str) -> SplitSettings:
    """An entry is a folder of images, or a list of them."""
    if not (images := _find(root, PurePosixPath(base, entry))):
        raise InputError(f"'{entry}' is not in the folder.")
    if listing := images if (root / images).is_file() else None:
        lines = read_names(root / listing, None)
        folders = [
            _find(root, listing.parent.as_posix() / stated, whole=True) or _find(root, stated)
            for stated in {PurePosixPath(line.replace("\\", "/")).parent for _, line in lines}
        ]
        if not folders or None in folders:
            raise InputError(f"the images of {listing} are not in the folder.")
        images = common_folder(filter(None, folders))
    # Darknet keeps the files beside their images.
    labels = beside if (root / (beside := yolo.labels_beside(images))).is_dir() else images
    if not any((root / labels).rglob("*.[tT][xX][tT]")):
        raise InputError(f"'{entry}' has no labels.")
    return SplitSettings(images=images, labels=labels, list=listing)


def _find(root: Path, stated: PurePosixPath, whole: bool = False) -> Path | None:
    """By the longest end of the path that is in `root`: the start is often another machine's."""
    parts = PurePosixPath(os.path.normpath(stated).replace("\\", "/")).parts
    for start in range(1 if whole else len(parts) or 1):
        end = Path(*parts[start:])
        if not end.anchor and ".." not in end.parts and os.path.exists(root / end):
            # Without its split's name, `val/images` would be other images.
            lost = start and not split_named(end) and parts[start - 1].casefold() in _YOLO_SPLITS
            return None if lost else end
    return None


# In the order in which they are tried: exports with shapes may hold rendered masks too.
LAYOUTS: dict[str, Callable[[Inventory], Iterator[Proposal]]] = {
    "siftflow": _siftflow,
    "voc": _voc,
    "coco": partial(_catalogues, "coco", coco.parse),
    "cvat": partial(_catalogues, "cvat", cvat.parse),
    "labelstudio": partial(_catalogues, "labelstudio", labelstudio.parse),
    "labelme": lambda inventory: propose_splits(_file_for_each_image(inventory, "labelme")),
    "yolo": _yolo,
    "vocxml": _vocxml,
    "folder": _folder,
    "geo": map_layouts,
}


def proposals(inventory: Inventory, name: str) -> Iterator[Proposal]:
    """The ways to read the folder in one format, the likeliest first."""
    for proposal in LAYOUTS[name](inventory) if name in LAYOUTS else ():
        yield Proposal({"format": name}) | proposal


def format_advice(settings: DataSettings, found_examples: bool) -> str | None:
    """For data that has problems: a sentence, if it is in another format than the config's."""
    with suppress(InputError, OSError):
        formats: list[str] = []
        for part in settings.splits().values():
            path = settings.folder / (part.labels or part.images)
            files = find_files(path, (".json", ".xml", ".txt")) if path.is_dir() else [path]
            formats += filter(None, map(format_of, files[:20]))
        if not (formats or found_examples) and settings.root:
            inventory = Inventory(settings.folder)
            # Most layouts can pass for folders of masks, so that proves nothing.
            names = [*LAYOUTS] if settings.format == "folder" else [settings.format, *LAYOUTS]
            formats += islice((name for name in names if any(proposals(inventory, name))), 1)
        if formats and settings.format not in formats:
            return (
                f"{settings.folder}: looks like the format '{formats[0]}', and data.format is "
                f"'{settings.format}'. Change that, or let `jcseg init` write the config."
            )
    return None
