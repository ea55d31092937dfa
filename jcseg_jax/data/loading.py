"""A config's data section -> a data set with a training and a test split."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import ClassIndex, refuse_too_many
from jcseg_jax.data.copies import groups_of
from jcseg_jax.data.dataset import Dataset, SplitRecord
from jcseg_jax.data.discovery.recognition import format_advice
from jcseg_jax.data.fingerprints import FINGERPRINT
from jcseg_jax.data.formats import load_format
from jcseg_jax.data.image_reading import EIGHT_BIT, ImageReading
from jcseg_jax.data.joining import join, renumbered
from jcseg_jax.data.masks.legend import class_file_of
from jcseg_jax.data.pairing.answered import add_answered, list_answered
from jcseg_jax.data.pairing.strays import note_strays
from jcseg_jax.data.reading import apply_reading, find_reading
from jcseg_jax.data.splitting import cut_test_split, held_out
from jcseg_jax.data.survey import inspect_all, inspect_image, refuse_problems
from jcseg_jax.errors import InputError, abridged

_MASK_FORMATS = ("folder", "voc")


def list_dataset(settings: DataSettings, cache: Path) -> Dataset:
    """The examples of the splits that the config has. No image is read yet."""
    parts = settings.parts()
    if len(parts) == len(settings.splits()) and not any(part.format for _, part in parts):
        dataset = _read_format(settings.changed(**settings.splits()), cache)
    else:
        dataset = join([_read_part(settings, name, part, cache) for name, part in parts])
        _check_class_count(dataset)
    named = (path for _, part in parts for path in (part.labels, part.list, part.tags) if path)
    dataset.accounted.update(settings.folder / path for path in named)
    list_answered(dataset, settings)
    note_strays(dataset, settings)
    is_published = settings.format == "siftflow" and settings.score_repeats is None
    dataset.scores_repeats = is_published or bool(settings.score_repeats)
    return dataset


def _read_format(settings: DataSettings, cache: Path) -> Dataset:
    try:
        dataset = load_format(settings, cache)
        _check_class_count(dataset)
    except InputError as error:
        advice = format_advice(settings, found_examples=False)
        raise InputError(f"{error}\n{advice}" if advice else str(error)) from None
    dataset.reviews.append(partial(_advise_on_format, settings))
    return dataset


def _read_part(settings: DataSettings, name: str, part: SplitSettings, cache: Path) -> Dataset:
    kind = part.format or settings.format
    changes: dict[str, Any] = {"format": kind, "train": None, "test": None}
    # With a format of its own, a part knows that others may share its folders.
    changes[name] = part.changed(format=kind)
    if kind != settings.format and kind not in _MASK_FORMATS:
        # The masks' values and names say nothing of shapes, and YOLO's numbers are its own.
        changes |= {"label_prefix": None, "label_suffix": None}
        changes |= {"classes": list(settings.classes)} if isinstance(settings.classes, dict) else {}
    dataset = _read_format(settings.changed(**changes), cache)
    dataset.splits = {name: dataset.splits[name]}
    return dataset


def _check_class_count(dataset: Dataset) -> None:
    refuse_too_many(dataset.classes, "data.classes")
    if len(dataset.classes) < 2:
        raise InputError(
            f"data.classes: there are {len(dataset.classes)}, and there must be at least 2. With "
            "one kind of object, add a class for the background."
        )


def _advise_on_format(settings: DataSettings, dataset: Dataset) -> None:
    if dataset.problems and (advice := format_advice(settings, any(dataset.splits.values()))):
        dataset.problems.insert(0, advice)


def load_dataset(
    settings: DataSettings,
    cache: Path,
    seed: int,
    earlier: SplitRecord | None = None,
    by_content: bool = True,
) -> Dataset:
    """A training split and mostly a test split, with images read as the training images need.

    A test split that is cut keeps the `earlier` sides. Unless it goes `by_content`, a cut reads no
    image, and so may part copies.
    """
    dataset, first_reading = _with_training_split(settings, cache), None
    listed = dataset.splits["train"]
    if settings.validation_fold is not None or "test" not in dataset.splits:
        if by_content and settings.cuts:
            first_reading = _find_groups(dataset, settings)
        cut_test_split(dataset, settings, seed, earlier)
    add_answered(dataset, listed)
    if not dataset.problems:
        empty = (name for name, examples in dataset.splits.items() if not examples)
        dataset.problems += [f"data.{name}: has no labelled image. Add one." for name in empty]
    apply_reading(dataset, find_reading(settings, dataset.splits["train"]), settings.insist)
    if dataset.reading != first_reading:  # The test images had a say in that.
        dataset.inspected = {}
    return dataset


def _with_training_split(settings: DataSettings, cache: Path) -> Dataset:
    dataset = list_dataset(settings, cache)
    if "train" not in dataset.splits:
        advice = format_advice(settings, found_examples=False)
        raise InputError(
            "data.train: is missing. "
            + (advice or "Add it, as in {images: photos, labels: masks}.")
        )
    return dataset


def _find_groups(dataset: Dataset, settings: DataSettings) -> ImageReading:
    """Reads the training images to group them, and says how. A map's chips are cut by place."""
    examples = dataset.splits["train"]
    draft = Dataset([], {"train": [example for example in examples if not example.scope]})
    apply_reading(draft, find_reading(settings, draft.splits["train"]), settings.insist)
    if not (found := inspect_all(draft.splits["train"], inspect_image, "copies", draft.problems)):
        return draft.reading
    images = [draft.splits["train"][at] for at in found]
    dataset.inspected = dict(zip((image.source for image in images), found.values(), strict=True))
    fingerprints = np.array([facts.fingerprint for facts in found.values()], FINGERPRINT)
    names, origins = [image.name for image in images], [image.origin for image in images]
    numbers = groups_of(fingerprints, names, origins).tolist()
    groups = {image.source: number for image, number in zip(images, numbers, strict=True)}
    examples[:] = [replace(example, group=groups.get(example.source, -1)) for example in examples]
    return draft.reading


def load_test_split(
    settings: DataSettings,
    cache: Path,
    seed: int,
    classes: list[str],
    reading: ImageReading = EIGHT_BIT,
    earlier: SplitRecord | None = None,
    with_training: bool = False,
) -> Dataset:
    """What a saved model may be evaluated on, with its classes numbered as the model's.

    That is `data.test`, a validation fold, what the model's run held out, or else all of
    `data.train`. Only the images' content tells which of them the model has never seen. For a
    model that does not know its own, a training split may be kept too, `with_training`.
    """
    settings = settings.changed(resolution=reading.resolution or settings.resolution)
    if settings.classes is None and settings.format == "folder":
        named = class_file_of(settings, [part for _, part in settings.parts()])
        settings = settings if named else settings.changed(classes=classes)
    fold = settings.validation_fold
    if settings.test and fold is None:
        unwanted = {} if with_training else {"train": None}
        dataset = list_dataset(settings.changed(**unwanted), cache)
    elif fold is not None and not (earlier and earlier.validation_fold == fold):
        dataset = load_dataset(settings, cache, seed, earlier)
    else:
        dataset = _with_training_split(settings, cache)
        if fold is not None or "test" not in dataset.splits:
            dataset.splits = {"test": held_out(dataset.splits["train"], earlier, fold)}
            dataset.is_cut = True
    if not dataset.splits.get("test"):
        refuse_problems(dataset)
        raise InputError("data.test: has no labelled image. Add one.")
    apply_reading(dataset, reading, settings.insist)
    known = ClassIndex(classes)
    if unknown := [name for name in dataset.classes if known.find(name) is None]:
        raise InputError(
            f"data.classes: the model does not know {abridged(unknown)}. Its classes are "
            f"{abridged(classes, 40)}. Give each its value, as in data.classes: "
            f"{{{classes[0]}: 1}}, and move other values to data.void."
        )
    names = dataset.splits if with_training else ["test"]
    splits = {name: renumbered(dataset.splits[name], dataset.classes, classes) for name in names}
    return replace(dataset, classes=classes, splits=splits, inspected={})
