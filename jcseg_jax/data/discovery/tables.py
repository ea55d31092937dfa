"""Finds the lists that make splits, and the tables of tags."""

import contextlib
from pathlib import Path

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, Splits, propose_splits
from jcseg_jax.data.files import IMAGE_TYPES, FileIndex
from jcseg_jax.data.pairing.selection import list_columns
from jcseg_jax.data.pairing.words import split_named
from jcseg_jax.data.tables import read_names, read_tags
from jcseg_jax.errors import InputError


def with_lists(inventory: Inventory, found: Splits) -> Splits:
    """Lists divide images that no folders divide, and may name their masks."""
    index = FileIndex((path.as_posix(), path) for path in inventory.of_type(IMAGE_TYPES))
    listed: Splits = {}
    for path in inventory.of_type((".txt", ".lst", ".csv")):
        split = split_named(Path(path.name))
        folders = found.get(split) or found.get(None)
        if not split or not isinstance(folders, SplitSettings):
            continue
        if _tagged_images(inventory.root / path):
            continue
        with contextlib.suppress(InputError):
            _, line = [(0, ""), *read_names(inventory.root / path, None)][-1]
            image, labels = list_columns(line, index)
            if index.knows(image) and (labels or split not in found):
                listed.setdefault(split, folders.model_copy(update={"list": path}))
    if "train" not in listed:
        return found
    return {split: own for split, own in found.items() if split} | listed


def propose_tags(inventory: Inventory) -> Proposal | None:
    found: Splits = {}
    for path in inventory.of_type((".csv",)):
        split = split_named(path)
        if images := inventory.folder_of_images(
            _tagged_images(inventory.root / path), path.parent, split
        ):
            found.setdefault(split, SplitSettings(images=images, tags=path))
    return propose_splits(found, [])


def _tagged_images(path: Path) -> set[str]:
    try:
        return {row.image.replace("\\", "/") for row in read_tags(path, None)}
    except InputError:
        return set()
