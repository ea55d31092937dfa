"""The settings that a format proposes for a folder."""

from dataclasses import dataclass, field
from typing import Any

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.discovery.inventory import Inventory, by_split, common_folder

# By what the files' names call them: train, val, test, or None.
Splits = dict[str | None, SplitSettings]


@dataclass
class Proposal:
    data: dict[str, Any] = field(default_factory=dict)  # keys of the `data` section
    guesses: list[str] = field(default_factory=list)


def propose_splits(found: Splits, guesses: list[str]) -> Proposal | None:
    order = [name for name in ("train", None, "test", "val") if name in found]
    if not order:
        return None
    data = {"train": found[order[0]]}
    if tests := [name for name in order[1:] if name]:
        data["test"] = found[tests[0]]
    for name in order[1:]:
        if name not in tests[:1]:
            split = found[name]
            guesses.append(
                f"Only two splits are used, so {split.list or split.labels or split.tags} is not."
            )
    return Proposal(data, guesses)


def splits_of_files(inventory: Inventory, name: str) -> Splits:
    """For a format with one annotation file for each image."""
    found: Splits = {}
    for split, files in by_split(inventory.in_format(name)).items():
        labels = common_folder(path.parent for path in files)
        images = inventory.folder_of_images((path.stem for path in files), labels, split)
        found[split] = SplitSettings(images=images or labels, labels=labels)
    return found
