"""Completes a format's proposal into a config that has passed its trial."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import join_instances
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.config_text import config_text
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.mask_classes import complete_masks
from jcseg_jax.data.discovery.mask_folders import mask_layouts
from jcseg_jax.data.discovery.mask_names import propose_namings
from jcseg_jax.data.discovery.proposal import FaultyFiles, Proposal, parts_of
from jcseg_jax.data.discovery.tables import propose_tags
from jcseg_jax.data.discovery.trial import Trial, try_config
from jcseg_jax.data.formats import FORMATS
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.errors import InputError, abridged

_MAX_TRIALS = 12  # for one format


class Reading(NamedTuple):
    data: dict[str, Any]
    guesses: list[str]
    trial: Trial

    @property
    def dataset(self) -> Dataset:
        return self.trial.dataset


def settings_of(folder: Path, data: dict[str, Any]) -> DataSettings:
    """Proposals hold their values as checked settings do."""
    return DataSettings().model_copy(update=data | {"root": folder / data.get("root", "")})


def is_weak(data: dict[str, Any]) -> bool:
    return any(part.tags for part in parts_of(data.get("train")))


def proposals(inventory: Inventory, name: str) -> Iterator[Proposal]:
    """The ways to read the folder in one format, the likeliest first."""
    seen = []
    for proposal in _layouts(inventory, name):
        if proposal.data in seen:
            continue
        seen.append(proposal.data)
        data = {"format": name, **proposal.data}
        namings = iter([Proposal()])
        if name == "folder" and not is_weak(data):
            namings = _namings(settings_of(inventory.root, data))
        for naming in namings:
            yield Proposal(data | naming.data, proposal.guesses + naming.guesses)


def first_passing(inventory: Inventory, choices: Iterator[Proposal], cache: Path) -> Reading | None:
    """None without a choice. If all fail, the error is the likeliest one's."""
    errors: list[InputError] = []
    for proposal in itertools.islice(choices, _MAX_TRIALS):
        try:
            reading = try_proposal(inventory, _completed(inventory, proposal, cache), cache)
        except FaultyFiles:
            raise
        except InputError as error:
            errors.append(error)
        else:
            reading.guesses.extend(passed_over(error) for error in errors[:1])
            return reading
    if errors:
        raise errors[0]
    return None


def try_proposal(inventory: Inventory, proposal: Proposal, cache: Path) -> Reading:
    text = config_text("run", is_weak(proposal.data), proposal.data, proposal.guesses)
    trial = try_config(text, inventory.root, cache, proposal.seen)
    return Reading(proposal.data, proposal.guesses, trial)


def passed_over(error: InputError) -> str:
    return (
        f"Another reading of the folder was tried first, and failed: {str(error).splitlines()[0]}"
    )


def _layouts(inventory: Inventory, name: str) -> Iterator[Proposal]:
    if name == "folder":
        yield from mask_layouts(inventory)
    if proposal := (propose_tags if name == "folder" else FORMATS[name].recognise)(inventory):
        yield proposal


def _namings(settings: DataSettings) -> Iterator[Proposal]:
    try:
        yield from propose_namings(settings, parts_of(settings.train)[0])
    except InputError:
        yield Proposal()  # Its trial meets the same error.


def _completed(inventory: Inventory, proposal: Proposal, cache: Path) -> Proposal:
    data, guesses, seen = dict(proposal.data), list(proposal.guesses), []
    # A label raster's classes are named by their values, which a plain list would not keep.
    if "classes" in data or data["format"] in ("siftflow", "geo"):
        return Proposal(data, guesses)
    if data["format"] in ("folder", "voc") and not is_weak(data):
        completion = complete_masks(inventory, settings_of(inventory.root, data), cache)
        data, guesses, seen = data | completion.data, guesses + completion.guesses, completion.seen
    if "classes" not in data:
        data["classes"] = classes = list_dataset(settings_of(inventory.root, data), cache).classes
        if not is_weak(data) and (joined := join_instances(classes)):
            data["classes"] = joined
            numbered = abridged(sorted(set(classes) - set(joined)))
            guesses.append(f"Taken for numbered instances, and not for classes: {numbered}.")
    return Proposal(data, guesses, seen)
