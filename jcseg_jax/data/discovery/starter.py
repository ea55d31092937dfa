"""A first config for a folder."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import join_instances
from jcseg_jax.data.discovery.config_text import config_text
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.mask_classes import complete_masks
from jcseg_jax.data.discovery.recognition import recognise
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.survey import survey
from jcseg_jax.errors import InputError, abridged

_SAMPLED_EXAMPLES = 8


class Draft(NamedTuple):
    text: str
    summary: str
    guesses: list[str]
    notes: list[str]
    problems: list[str]


def _settings(folder: Path, data: dict[str, Any]) -> DataSettings:
    """Proposals hold their values as checked settings do."""
    return DataSettings().model_copy(update=data | {"root": folder / data.get("root", "")})


def draft_config(folder: Path, cache: Path) -> Draft:
    """The config is tried on a few images, so that what is wrong is told at once."""
    recognised = recognise(Inventory(folder))
    if recognised is None:
        raise InputError(
            f"{folder}: holds no images with labels in a known format. Masks are found in folders "
            "such as images/ and masks/, under their images' names. See docs/own-data.md."
        )
    name, proposal = recognised
    data: dict[str, Any] = {"format": name, **proposal.data}
    guesses, settings = proposal.guesses, _settings(folder, data)
    weak = bool(settings.train and settings.train.tags)
    if name in ("folder", "voc") and not weak:
        completion = complete_masks(settings, cache)
        data, guesses = data | completion.data, guesses + completion.guesses
    dataset = load_dataset(_settings(folder, data), cache, seed=0)
    if "classes" not in data and not weak and (joined := join_instances(dataset.classes)):
        data["classes"] = joined
        numbered = abridged(own for own in dataset.classes if own not in joined)
        guesses.append(f"Taken for numbered instances, and not for classes: {numbered}.")
        dataset = load_dataset(_settings(folder, data), cache, seed=0)
    sizes = " and ".join(f"{len(own):,} {split}" for split, own in dataset.splits.items())
    summary = (
        f"Found the format '{name}', with {sizes} images and {len(dataset.classes)} classes: "
        f"{abridged(dataset.classes, 20)}."
    )
    if name != "siftflow":
        data.setdefault("classes", dataset.classes)
    for examples in dataset.splits.values():
        examples[:] = examples[:: max(1, len(examples) // _SAMPLED_EXAMPLES)]
    survey(dataset)
    outputs = itertools.chain(["run"], (f"run-{number}" for number in itertools.count(2)))
    output = next(own for own in outputs if not (folder / own).exists())
    text = config_text(output, weak, data, [summary, *guesses])
    return Draft(text, summary, guesses, dataset.notes, list(dict.fromkeys(dataset.problems)))
