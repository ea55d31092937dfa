"""Finds what is wrong with the config and the data before any long work."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.calibration.goals import goal_of
from jcseg_jax.data.copies import groups_of
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.fingerprints import FINGERPRINT, Fingerprints
from jcseg_jax.data.repeats import fingerprints_of, unseen
from jcseg_jax.data.survey import CheckedExample, presence, refuse_problems, review_training, survey
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import log
from jcseg_jax.training.run import Run


def check_data(
    run: Run, dataset: Dataset, trained: Fingerprints | None = None
) -> dict[str, list[CheckedExample]]:
    """This host's share of each split. Under weak supervision, no training mask gets past here.

    Nor does a test image that repeats the training split, or what a saved model was `trained` on.
    """
    weak, devices = run.config.supervision == "weak", run.devices
    if "train" in dataset.splits:
        # The pixel head is calibrated on the labels that it is taught, even if tags gave them.
        goal_of(run.config.calibration, dataset.classes, weak and run.config.kind == "regions")
        dataset.splits["train"] = _usable(run, dataset)
    masked = any(example.read_labels for example in dataset.splits.get("train", ()))
    for name, examples in dataset.splits.items():
        if len(examples) < devices.hosts and not dataset.problems:
            raise InputError(f"The {name} split has fewer images than hosts. Use fewer hosts.")
        dataset.splits[name] = examples[devices.host :: devices.hosts]

    splits = survey(dataset)
    if "test" in splits:
        trained = trained or learned_from(devices, splits["train"])
        splits["test"] = unseen(dataset, splits["test"], trained)
    dataset.problems = run.devices.gather_texts(dataset.problems)
    dataset.notes = list(dict.fromkeys(run.devices.gather_texts(dataset.notes)))
    if "train" in splits:
        present = devices.gather(presence(dataset, splits["train"], weak))
        review_training(dataset, present, weak, masked)
        if weak:
            splits["train"] = [one.without_mask() for one in splits["train"]]
    for note in dataset.notes:
        log.warning(note)
    refuse_problems(dataset)
    if "test" in splits and not devices.gather(np.array([len(splits["test"])])).all():
        del splits["test"]
    return {name: _numbered(devices, checked) for name, checked in splits.items()}


def learned_from(devices: Devices, examples: Sequence[CheckedExample]) -> Fingerprints:
    """Those of all hosts' images."""
    found = fingerprints_of(examples)
    return Fingerprints(devices.gather(found.images), devices.gather_texts(found.learned))


def _numbered(devices: Devices, examples: list[CheckedExample]) -> list[CheckedExample]:
    """With their places and their groups among all hosts' images."""
    numbers = devices.numbers(len(examples))
    order = np.argsort(every := devices.gather(numbers))
    images = devices.gather(np.array([one.fingerprint for one in examples], FINGERPRINT))
    names = np.array(devices.gather_texts([one.example.name for one in examples]))
    files = np.array(devices.gather_texts([one.example.origin for one in examples]))
    groups = groups_of(images[order], names[order].tolist(), files[order].tolist())
    own = groups[every[order].searchsorted(numbers)]
    return [
        replace(one, number=number, group=group)
        for one, number, group in zip(examples, numbers.tolist(), own.tolist(), strict=True)
    ]


def _usable(run: Run, dataset: Dataset) -> list[Example]:
    """Of images with masks and images with tags, those that the model can learn from."""
    examples = kept = dataset.splits["train"]
    if run.config.supervision == "weak":
        kept = [replace(one, read_labels=None) for one in examples if one.tags is not None]
        reason = "have no row in the tags' table"
    elif run.config.kind == "regions":
        kept = [one for one in examples if one.read_labels]
        reason = "have no mask, and model: regions cannot mix masks with tags"
    if 0 < len(kept) < len(examples):
        dataset.notes.append(f"{len(examples) - len(kept)} training images {reason}: left out.")
    return kept or examples
