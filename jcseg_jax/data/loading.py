"""A config's data section -> a data set with a training and a test split."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.classes import class_index, find_class
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.discovery.recognition import format_advice
from jcseg_jax.data.formats import FORMATS
from jcseg_jax.data.images import EIGHT_BIT, ImageReading
from jcseg_jax.data.masks.legend import class_file_of
from jcseg_jax.data.pairing.strays import note_strays
from jcseg_jax.data.reading import apply_reading, find_reading
from jcseg_jax.errors import InputError, abridged


def list_dataset(settings: DataSettings, cache: Path) -> Dataset:
    """The examples of the splits that the config has. No image is read yet."""
    try:
        dataset = FORMATS[settings.format].load(settings, cache)
        _check_class_count(dataset)
    except InputError as error:
        advice = format_advice(settings, found_examples=False)
        raise InputError(f"{error}\n{advice}" if advice else str(error)) from None
    note_strays(dataset, settings)
    dataset.reviews.append(partial(_advise_on_format, settings))
    return dataset


def _check_class_count(dataset: Dataset) -> None:
    if not 2 <= len(dataset.classes) <= MAX_CLASSES:
        raise InputError(
            f"data.classes: there are {len(dataset.classes)}, and there must be from 2 to "
            f"{MAX_CLASSES}. With one kind of object, add a class for the background."
        )


def _advise_on_format(settings: DataSettings, dataset: Dataset) -> None:
    if dataset.problems and (advice := format_advice(settings, any(dataset.splits.values()))):
        dataset.problems.insert(0, advice)


def load_dataset(settings: DataSettings, cache: Path, seed: int) -> Dataset:
    """A training and a test split, whose images are read as the training images need."""
    dataset = _both_splits(settings, cache, seed)
    apply_reading(dataset, find_reading(settings, dataset.splits["train"]))
    return dataset


def _both_splits(settings: DataSettings, cache: Path, seed: int) -> Dataset:
    """As `list_dataset`, with a test split cut from the training images if one is needed."""
    dataset = list_dataset(settings, cache)
    train = dataset.splits.get("train")
    if train is None:
        advice = format_advice(settings, found_examples=False)
        raise InputError(
            "data.train: is missing. "
            + (advice or "Add it, as in {images: photos, labels: masks}.")
        )
    if settings.validation_fold is not None or "test" not in dataset.splits:
        _hold_out(dataset, settings, seed)
    sources = Counter(example.source for split in dataset.splits.values() for example in split)
    shared = [source for source, count in sources.items() if count > 1]
    if shared:
        dataset.notes.append(
            f"{len(shared)} test images are also training images, so the test figures are too "
            f"high: {abridged(shared, 3)}."
        )
    if not dataset.problems and not all(dataset.splits.values()):
        dataset.problems.append("data: needs at least one training and one test image. Add more.")
    return dataset


def _hold_out(dataset: Dataset, settings: DataSettings, seed: int) -> None:
    examples = dataset.splits["train"]
    if not examples:
        dataset.splits["test"] = []
        return
    # Metrics need one kind of truth: masks, unless that would leave none to train on.
    masked = np.array([example.read_labels is not None for example in examples])
    candidates = np.flatnonzero(masked if masked.sum() > 1 or masked.all() else ~masked)
    count = max(1, round(settings.holdout * len(candidates)))
    order = candidates[np.random.default_rng(seed).permutation(len(candidates))]
    held = set(np.roll(order, -count * (settings.validation_fold or 0))[:count].tolist())
    dataset.splits = {
        "train": [example for index, example in enumerate(examples) if index not in held],
        "test": [example for index, example in enumerate(examples) if index in held],
    }
    reason = "There is no test split" if settings.validation_fold is None else "For validation"
    dataset.notes.append(
        f"{reason}: {len(held)} of the {len(examples)} training images are held out (seed {seed})."
    )


def load_test_split(
    settings: DataSettings,
    cache: Path,
    seed: int,
    classes: list[str],
    reading: ImageReading = EIGHT_BIT,
) -> Dataset:
    """What a saved model is evaluated on, with its classes numbered as the model's."""
    if settings.classes is None and settings.format == "folder":
        named = class_file_of(settings, settings.splits().values())
        settings = settings if named else settings.model_copy(update={"classes": classes})
    if settings.test and settings.validation_fold is None:
        dataset = list_dataset(settings.model_copy(update={"train": None}), cache)
    else:
        dataset = _both_splits(settings, cache, seed)
    apply_reading(dataset, reading)
    unknown = [name for name in dataset.classes if find_class(name, classes) is None]
    if unknown:
        raise InputError(
            f"data.classes: the model does not know {abridged(unknown)}. Its classes are "
            f"{abridged(classes, 40)}. Move the others' values to data.void."
        )
    numbers = np.array([*(class_index(name, classes) for name in dataset.classes), VOID], np.int16)

    def renumbered(example: Example) -> Example:
        read, tags = example.read_labels, example.tags
        return replace(
            example,
            read_labels=None if read is None else lambda shape: numbers[read(shape)],
            tags=None if tags is None else frozenset(numbers[list(tags)].tolist()),
        )

    test = [renumbered(example) for example in dataset.splits["test"]]
    return replace(dataset, classes=classes, splits={"test": test})
