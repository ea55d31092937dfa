"""Finds what is wrong with the config and the data before any long work."""

from dataclasses import replace

import numpy as np

from jcseg_jax.calibration.goals import goal_of
from jcseg_jax.data.copies import groups_of
from jcseg_jax.data.dataset import Dataset, Example, SplitRecord
from jcseg_jax.data.fingerprints import FINGERPRINT, Fingerprints
from jcseg_jax.data.loading import load_test_split
from jcseg_jax.data.repeats import fingerprints_of, unseen
from jcseg_jax.data.survey import CheckedExample, presence, refuse_problems, review_training, survey
from jcseg_jax.errors import InputError
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import log
from jcseg_jax.training.boxes import with_outlines
from jcseg_jax.training.run import Run


def check_data(run: Run, dataset: Dataset) -> dict[str, list[CheckedExample]]:
    """This host's share of each split. Under weak supervision, no training mask gets past here.

    Nor does a test image that repeats the training split, or what a saved model was trained on.
    Nor does a box, which becomes an outline.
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
    if "train" in splits:
        local = fingerprints_of(splits["train"])
        images, learned = devices.gather(local.images), devices.gather_texts(local.learned)
        dataset.trained_on = Fingerprints(images, learned)
    if "test" in splits and dataset.trained_on:
        splits["test"] = unseen(dataset, splits["test"], dataset.trained_on)
    dataset.problems = run.devices.gather_texts(dataset.problems)
    dataset.notes = list(dict.fromkeys(run.devices.gather_texts(dataset.notes)))
    if "train" in splits:
        present = devices.gather(presence(dataset, splits["train"], weak))
        review_training(dataset, present, weak, masked)
        if weak:
            splits["train"] = [checked.without_mask() for checked in splits["train"]]
    for note in dataset.notes:
        log.warning(note)
    refuse_problems(dataset)
    if "test" in splits and not devices.gather(np.array([len(splits["test"])])).all():
        del splits["test"]
    splits = {name: with_outlines(run, splits[name], name, dataset.notes) for name in splits}
    return {name: _numbered(devices, checked) for name, checked in splits.items()}


def check_unseen(
    run: Run, model: Segmenter, record: SplitRecord | None
) -> tuple[Dataset, list[CheckedExample]]:
    """The config's images that a saved model may be scored on."""
    place = run.config.data, run.cache.root, run.config.seed
    is_unrecorded = model.trained_on is None
    dataset = load_test_split(*place, model.classes, model.inputs.reading, record, is_unrecorded)
    if is_unrecorded and dataset.is_cut:
        raise InputError(
            "data.test: is needed, with new images and without data.validation_fold. The model was "
            "saved without a record of its training images, so it may have learned any of these."
        )
    dataset.appearance, dataset.trained_on = model.inputs.appearance, model.trained_on
    if not (examples := check_data(run, dataset).get("test")):
        raise InputError(
            "data.test: is needed, with new images. The model was trained on these or on copies of "
            "them, so no training image is held out."
        )
    return dataset, examples


def _numbered(devices: Devices, examples: list[CheckedExample]) -> list[CheckedExample]:
    """With their places and their groups among all hosts' images."""
    numbers = devices.numbers(len(examples))
    groups = np.array([checked.example.group for checked in examples])
    if devices.gather(groups).min() < 0:  # No cut has found them.
        order = np.argsort(every := devices.gather(numbers))
        images = devices.gather(np.array([image.fingerprint for image in examples], FINGERPRINT))
        names = np.array(devices.gather_texts([image.example.name for image in examples]))
        files = np.array(devices.gather_texts([image.example.origin for image in examples]))
        groups = groups_of(images[order], names[order].tolist(), files[order].tolist())
        groups = groups[every[order].searchsorted(numbers)]
    return [
        replace(checked, number=number, group=group)
        for checked, number, group in zip(examples, numbers.tolist(), groups.tolist(), strict=True)
    ]


def _usable(run: Run, dataset: Dataset) -> list[Example]:
    """Of images with masks and images with tags, those that the model can learn from."""
    examples = kept = dataset.splits["train"]
    if run.config.supervision == "weak":
        tagged = [example for example in examples if example.tags is not None]
        kept = [replace(example, read_labels=None) for example in tagged]
        reason = "have no row in the tags' table"
    elif run.config.kind == "regions":
        kept = [example for example in examples if example.read_labels]
        reason = "have no mask, and model: regions cannot mix masks with tags"
    if 0 < len(kept) < len(examples):
        dataset.notes.append(f"{len(examples) - len(kept)} training images {reason}: left out.")
    return kept or examples
