"""The splits that a YOLO data set states in its `data.yaml`."""

import contextlib
import os
from pathlib import Path, PurePosixPath
from typing import Any

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.class_files import find_class_file
from jcseg_jax.data.discovery.inventory import common_folder
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.documents import read_yaml
from jcseg_jax.data.pairing.words import split_named
from jcseg_jax.data.tables import read_names
from jcseg_jax.errors import InputError

_KEYS = ("train", "test", "val", "valid", "validation")
_NOTHING = ("", "null", "None", "~")


def labels_beside(images: Path) -> Path:
    """YOLO's rule: the last `images` in the path becomes `labels`."""
    for at in reversed(range(len(images.parts))):
        if images.parts[at] == "images":
            return Path(*images.parts[:at], "labels", *images.parts[at + 1 :])
    return images


def data_yaml(folder: Path, encoding: str | None) -> Path | None:
    """`data.yaml`, or else any YAML file in the folder that has `names`."""
    if usual := find_class_file([folder], ("data.yaml", "data.yml", "dataset.yaml")):
        return usual
    for path in sorted([*folder.glob("*.yaml"), *folder.glob("*.yml")]):
        with contextlib.suppress(InputError):
            if isinstance(content := read_yaml(path, encoding), dict) and "names" in content:
                return path
    return None


def propose_from_yaml(root: Path, guesses: list[str]) -> Proposal | None:
    """None if the file does not lead to labelled training images; `guesses` then says why."""
    path = data_yaml(root, None)
    content = read_yaml(path, None) if path else None
    if not (path and isinstance(content, dict)):
        return None
    splits = {}
    for key in _KEYS:
        try:
            base = next(iter(_entries(content.get("path"))), "")
            if parts := [_part(root, base, entry) for entry in _entries(content.get(key))]:
                splits[key] = parts
        except InputError as error:
            guesses.append(f"The {key} split of {path.name} is not used: {error}")
    if "train" not in splits:
        return None
    train = splits.pop("train")
    data = {"train": train}
    for key, parts in splits.items():
        if any(_overlap(part, other) for part in parts for other in train):
            guesses.append(f"The {key} split of {path.name} is not used: it has training images.")
        elif data.setdefault("test", parts) != parts:
            guesses.append(f"Only two splits are used, so the {key} split of {path.name} is not.")
    return Proposal({key: own if own[1:] else own[0] for key, own in data.items()}, guesses)


def _overlap(one: SplitSettings, other: SplitSettings) -> bool:
    nested = one.images.is_relative_to(other.images) or other.images.is_relative_to(one.images)
    return nested and one.list == other.list


def _entries(value: Any) -> list[str]:
    listed = value if isinstance(value, list) else [value]
    texts = (own.strip() for own in listed if isinstance(own, str))
    return list(dict.fromkeys(own.replace("\\", "/") for own in texts if own not in _NOTHING))


def _part(root: Path, base: str, entry: str) -> SplitSettings:
    found = _find(root, PurePosixPath(base, entry))
    if found is None:
        raise InputError(f"'{entry}' is not in the folder.")
    is_list = (root / found).is_file()
    images = _listed_folder(root, found) if is_list else found
    labels = labels_beside(images)
    # Darknet keeps the files beside their images.
    labels = labels if (root / labels).is_dir() else images
    if not any((root / labels).rglob("*.[tT][xX][tT]")):
        raise InputError(f"'{entry}' has no labels.")
    return SplitSettings(images=images, labels=labels, list=found if is_list else None)


def _listed_folder(root: Path, path: Path) -> Path:
    """The one that holds all of a list's images."""
    stated = {
        PurePosixPath(line.replace("\\", "/")).parent for _, line in read_names(root / path, None)
    }
    folders = [
        _find(root, path.parent.as_posix() / own, whole=True) or _find(root, own) for own in stated
    ]
    if not folders or None in folders:
        raise InputError(f"the images of {path} are not in the folder.")
    return common_folder(filter(None, folders))


def _find(root: Path, stated: PurePosixPath, whole: bool = False) -> Path | None:
    """By the longest end of the path that is in `root`: the start is often another machine's."""
    parts = PurePosixPath(os.path.normpath(stated).replace("\\", "/")).parts
    for start in range(1 if whole else len(parts) or 1):
        end = Path(*parts[start:])
        if not end.anchor and ".." not in end.parts and os.path.exists(root / end):
            # Without its split's name, `val/images` would be other images.
            lost = start and not split_named(end) and parts[start - 1].casefold() in _KEYS
            return None if lost else end
    return None
