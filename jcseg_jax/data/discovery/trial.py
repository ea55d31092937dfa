"""Reads the data back under a proposed config, as training would, and tests the result."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import default_cache
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.census import hold_labels
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, config_text
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.loading import list_dataset, load_dataset
from jcseg_jax.data.pairing.words import names_images
from jcseg_jax.data.survey import presence, review_training, survey
from jcseg_jax.errors import InputError, abridged

_FEWEST_EXAMPLES, _MOST_EXAMPLES, _MOST_PIXELS = 8, 200, 100_000_000  # that are read of a split


def listed(settings: DataSettings) -> Dataset:
    """To see how files pair, even before the masks' classes are known."""
    if settings.format in ("folder", "voc") and not settings.classes:
        settings = settings.changed(classes={"first": [0], "second": [1]}, instances=False)
    return list_dataset(settings, default_cache())


def loaded(settings: DataSettings) -> Dataset:
    return load_dataset(settings, default_cache(), seed=0, by_content=False)


def read_back(inventory: Inventory, proposal: Proposal) -> Dataset:
    """The data set of the config's very text. An `InputError` tells why it will not do."""
    config = yaml.load(config_text("run", proposal), yaml.BaseLoader)
    root, weak = proposal.settings(inventory.root).folder, proposal.is_weak
    # Among faulty files, the only sound one must not be held out.
    changes: dict[str, object] = {"root": root} | ({"holdout": 0} if inventory.tolerant else {})
    dataset = loaded(settings := load_config(config).data.changed(**changes))
    inventory.refuse(dataset.problems, _size(dataset))
    if dataset.is_cut and _size(dataset) <= _affordable(dataset):
        dataset = load_dataset(settings, default_cache(), seed=0)  # as training will cut it
    # If a sample holds only one class, a rare one may be in the rest.
    for most in (_affordable(dataset), _size(dataset)):
        splits = {name: spaced(examples, most) for name, examples in dataset.splits.items()}
        checked = survey(sample := replace(dataset, splits=splits))
        inventory.refuse(sample.problems, _size(sample))
        present = presence(sample, checked["train"], weak)
        if len(seen := [dataset.classes[at] for at in np.flatnonzero(present.any(axis=0))]) > 1:
            break
    _check_images(sample, root)
    if len(seen) < 2:
        raise InputError(
            f"{splits['train'][0].source}: its labels and all other training labels hold "
            f"{f'only {abridged(seen)}' if seen else 'no class'}. Label at least two classes."
        )
    dataset = replace(sample, splits=dataset.splits)
    if (read := _size(sample)) < _size(dataset):
        recut = ", and moves copies to one side of the split" * dataset.is_cut
        dataset.notes.append(
            f"The config was tried on {read} images. `jcseg check` reads all{recut}."
        )
        return dataset
    review_training(dataset, present, weak, any(e.read_labels for e in dataset.splits["train"]))
    inventory.refuse(dataset.problems, 0)
    pixels = np.sum([example.pixels for split in checked.values() for example in split], axis=0)
    if empty := [name for name in proposal.seen if not pixels[dataset.classes.index(name)]]:
        raise InputError(
            f"{root}: its masks seem to hold {abridged(empty)}, but no pixel is read as that. Save "
            "all masks in one way, with one value for each class."
        )
    return dataset


def _size(dataset: Dataset) -> int:
    return sum(map(len, dataset.splits.values()))


def _affordable(dataset: Dataset) -> int:
    try:
        pixels = dataset.splits["train"][0].read_image()[..., 0].size
    except InputError:
        return _FEWEST_EXAMPLES
    return int(np.clip(_MOST_PIXELS // pixels, _FEWEST_EXAMPLES, _MOST_EXAMPLES))


def _check_images(dataset: Dataset, root: Path) -> None:
    """Drawings and dark micrographs are as flat as masks, so a telling name is believed."""
    examples = dataset.splits["train"]
    files = [e.file.path for e in examples if e.file and not e.file.embedded]
    if not files or not examples[0].read_labels or not hold_labels(files):
        return
    first = files[0]
    is_named = any(map(names_images, first.parts[len(root.parts) :]))
    if not (is_named or first.suffix.lower() in (".jpg", ".jpeg")):
        raise InputError(
            f"{first}: looks like a mask, and not like an image. If the images are as flat as "
            "this, put them in a folder named images."
        )
    dataset.notes.append(f"The images look as flat as masks, as {first} does. Are they the images?")
