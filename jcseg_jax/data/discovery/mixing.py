"""For a folder that holds labels in two formats."""

import contextlib
from pathlib import Path

from jcseg_jax.data.classes import BACKGROUND, class_key, merge_spellings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, labels_of, parts_of
from jcseg_jax.data.discovery.readings import (
    Reading,
    first_passing,
    is_weak,
    proposals,
    settings_of,
    try_proposal,
)
from jcseg_jax.data.discovery.trial import list_with_any_classes
from jcseg_jax.errors import InputError, abridged


def with_format(inventory: Inventory, reading: Reading, name: str, cache: Path) -> Reading:
    """Adds the images that only the format `name` labels, or else says that they are left out."""
    ours = _labelled(inventory, reading.data["format"], reading.dataset)
    theirs, proposal = set[str](), None
    with contextlib.suppress(InputError):
        proposal = next(proposals(inventory, name), None)
        if proposal and not is_weak(proposal.data):
            listed = list_with_any_classes(settings_of(inventory.root, proposal.data), cache)
            theirs = _labelled(inventory, name, listed)
    if not proposal or theirs <= ours:
        return reading
    try:
        other = first_passing(inventory, iter([proposal]), cache)
        assert other
        if theirs > ours:
            reading, name, ours, theirs = other, reading.data["format"], theirs, ours
            reading.guesses.append(
                f"The labels in the format '{name}' are not used, as they are for only "
                f"{len(theirs):,} of the {len(ours):,} images: {abridged(sorted(theirs), 3)}."
            )
            return reading
        return try_proposal(inventory, _joined(reading, other), cache)
    except InputError as error:
        reading.guesses.append(
            f"{len(theirs - ours):,} more images have labels in the format '{name}' in "
            f"{labels_of(proposal.data['train'])}, and are NOT used: {str(error).splitlines()[0]} "
            "data.train can list several folders, each with its format."
        )
        return reading


def _labelled(inventory: Inventory, name: str, dataset: Dataset) -> set[str]:
    sources = {one.source for split in dataset.splits.values() for one in split}
    if name != "yolo":
        return sources
    # YOLO takes any image without a file for background.
    stems = {path.stem for path in inventory.in_format(name)}
    return {source for source in sources if Path(source).stem in stems}


def _joined(first: Reading, second: Reading) -> Proposal:
    """The second's settings lead, as masks come last and have the most."""
    data, names = dict(second.data), (first.dataset.classes, second.dataset.classes)
    keys = [set(map(class_key, own)) - {BACKGROUND} for own in names]
    if data["format"] == "folder" and not keys[0] <= keys[1]:
        raise InputError(
            f"No file says which values of the masks are {abridged(sorted(keys[0] - keys[1]))}."
        )
    if data["format"] != "folder":
        data["classes"] = merge_spellings([*names[0], *names[1]], [])
    for split in ("train", "test"):
        parts = [
            part.model_copy(update={"format": part.format or first.data["format"]})
            for part in parts_of(first.data.get(split))
        ]
        data[split] = parts_of(data.get(split)) + parts or None
    guess = f"Labels in the formats '{first.data['format']}' and '{data['format']}' are both used."
    return Proposal(data, [*first.guesses, *second.guesses, guess])
