"""Reads a whole data set once: finds every problem, and counts what is there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy

from jcseg_jax.data.classes import count_classes
from jcseg_jax.data.conversion import INSIST
from jcseg_jax.data.dataset import VOID, Dataset, Example, ImageFacts, LabelReader
from jcseg_jax.data.fingerprints import fingerprint_of
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.looks import Appearance, look_of
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rendering import Rendering, extent_of
from jcseg_jax.errors import InputError, counted, on_one_line
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.checksums import digest

Value = TypeVar("Value")
# Training images may differ from one another this many times more than new images may from them.
_SLACK = 10


@dataclass(frozen=True)
class CheckedExample(ImageFacts):
    """An example whose image and labels have been read."""

    example: Example
    pixels: np.ndarray  # for each class; zeros without a mask
    tags: np.ndarray
    answers: np.ndarray  # (answers, 3): those of the example that lie on data
    number: int = 0  # its place in its split, among the images of all hosts
    group: int = 0  # shared with its copies and its sequence's frames
    boxes: int = 0  # whose outlines its labels hold, in place of a true mask
    outlined: int = 0  # the pixels of its objects, if a person has outlined only some
    has_open_edges: bool = False  # whether its labels leave open what lies around those

    @property
    def extent(self) -> tuple[int, int]:
        return extent_of(self.shape, self.zoom)

    @property
    def area(self) -> int:
        """The pixels that have data."""
        return math.prod(self.shape) - (self.missing.count(1) if self.missing else 0)

    @property
    def asked_area(self) -> int:
        """The pixels that would have a label if its mask were full."""
        if not (scope := self.example.scope):
            return self.area
        return int(np.sum(scope() & (self.missing.labels() == 0) if self.missing else scope()))

    @property
    def answered(self) -> np.ndarray:
        """Whether each class has an answer."""
        return np.isin(np.arange(len(self.pixels)), self.answers[:, 2])

    def labels(self) -> np.ndarray | None:
        """Its mask at full size, if it has one."""
        read = self.example.read_labels
        return read(self.shape) if read else None

    def objects(self) -> np.ndarray | None:
        """Where its mask numbers them: their numbers, 0 for the background, VOID or UNNUMBERED."""
        labels = self.labels() if self.example.read_objects else None
        return None if labels is None else self.example.objects(labels)

    def without_mask(self) -> "CheckedExample":
        example = replace(self.example, read_labels=None)
        pixels = np.zeros_like(self.pixels)
        return replace(self, example=example, pixels=pixels, outlined=0, has_open_edges=False)


def survey(dataset: Dataset) -> dict[str, list[CheckedExample]]:
    """Each readable example, checked. Problems are added to the data set's."""

    def inspect(example: Example) -> CheckedExample:
        image = dataset.inspected.get(example.source) or inspect_image(example)
        checked = _with_labels(image, example, len(dataset.classes))
        if not example.numbers_all and (numbers := checked.objects()) is not None:
            checked = _with_outlines(checked, numbers > 0)
        if not checked.area:
            dataset.findings.add("Not used, as no pixel has data in every band", example.source)
        elif checked.gaps:
            dataset.findings.add(f"Pixels {checked.gaps} are not used", example.source)
        return checked

    splits = {}
    for name, examples in dataset.splits.items():
        read = inspect_all(examples, inspect, f"check {name}", dataset.problems)
        splits[name] = [replace(checked, number=at, group=at) for at, checked in read.items()]
    _review_values(dataset, splits)
    for review in dataset.reviews:
        review(dataset)
    dataset.notes += [note for note in dataset.findings.notes() if note not in dataset.notes]
    return splits


def inspect_all(
    examples: list[Example], inspect: Callable[[Example], Value], title: str, problems: list[str]
) -> dict[int, Value]:
    """By the examples' places. One that cannot be read is added to the `problems` instead."""

    def attempt(example: Example) -> Value | str:
        try:
            return inspect(example)
        except InputError as error:
            return str(error)

    results = list(track(map_in_threads(attempt, examples), title, len(examples)))
    problems += [result for result in results if isinstance(result, str)]
    return {at: result for at, result in enumerate(results) if not isinstance(result, str)}


def _review_values(dataset: Dataset, splits: dict[str, list[CheckedExample]]) -> None:
    """Finds the images in other units than the training images."""
    looks = [checked.look for checked in splits.get("train", ())]
    trained = Appearance.of(looks) if looks else dataset.appearance or Appearance()
    for name, examples in splits.items():
        judge, slack = (Appearance.of_middling(looks), _SLACK) if name == "train" else (trained, 1)
        for checked in examples:
            misfit = judge.misfit(checked.look, slack)
            if misfit and not dataset.insist:
                dataset.problems.append(f"{checked.example.source}: {misfit} {INSIST}")


def inspect_image(example: Example) -> ImageFacts:
    image = example.rendering()
    missing = None if image.missing is None else Runs.of(image.missing)
    key, fingerprint, look = image.digest(), fingerprint_of(image.rgb), look_of(image)
    bands, gaps = len(image.curves), image.unlike
    return ImageFacts(key, image.shape, fingerprint, missing, bands, look, image.zoom, gaps)


def _with_outlines(checked: CheckedExample, is_object: np.ndarray) -> CheckedExample:
    outlined, unlabelled = int(is_object.sum()), checked.area - checked.pixels.sum()
    around = np.asarray(checked.labels())[scipy.ndimage.binary_dilation(is_object) & ~is_object]
    # A full mask may have a thin void line around each object.
    is_open = 2 * np.sum(around == VOID) > len(around) and unlabelled > outlined
    return replace(checked, outlined=outlined, has_open_edges=bool(is_open))


def _with_labels(image: ImageFacts, example: Example, classes: int) -> CheckedExample:
    source, pixels = example.source, np.zeros(classes, np.int64)
    example = example.read_by(_unchanged(example.rendering, Rendering.digest, image.digest, source))
    if read := example.read_labels:
        read = partial(_voided, read, image.missing) if image.missing else read
        labels = read(image.shape)
        pixels = count_classes(labels, classes)
        read = _unchanged(read, digest, digest(labels), f"{source} (its labels)")
        example = replace(example, read_labels=read)
    tags = pixels > 0 if example.tags is None else np.isin(np.arange(classes), list(example.tags))
    answers = _on_data(example, image)
    tags[answers[:, 2]] = True
    return CheckedExample(**vars(image), example=example, pixels=pixels, tags=tags, answers=answers)


def _on_data(example: Example, image: ImageFacts) -> np.ndarray:
    answers = np.array(example.answers, int).reshape(-1, 3)
    for row, column, _ in answers[(answers[:, :2] >= image.shape).any(axis=1)]:
        raise InputError(
            f"{example.source}: has {image.shape[0]} rows and {image.shape[1]} columns, and an "
            f"answer in row {row}, column {column}. Both count from 0, at the top left."
        )
    if image.missing and len(answers):
        return answers[image.missing.labels()[*answers[:, :2].T] == 0]
    return answers


def _voided(read: LabelReader, missing: Runs, shape: tuple[int, int]) -> np.ndarray:
    return np.where(missing.labels(), np.int16(VOID), read(shape))


def _unchanged(
    read: Callable[..., Value], key_of: Callable[[Value], str], key: str, source: str
) -> Callable[..., Value]:
    """Results are cached under what the survey read, so no later reading may differ from it."""

    def read_again(*arguments: Any) -> Value:
        values = read(*arguments)
        if key_of(values) != key:
            raise InputError(
                f"{source}: was changed during the run. Start the run again; what it has finished "
                "is cached."
            )
        return values

    return read_again


def frequencies(classes: list[str], examples: list[CheckedExample]) -> dict[str, Any]:
    def by_class(rows: list[np.ndarray]) -> dict[str, int]:
        totals = sum(rows, np.zeros(len(classes), np.int64))
        return dict(zip(classes, totals.tolist(), strict=True))

    answers = [np.bincount(e.answers[:, 2], minlength=len(classes)) for e in examples]
    return {
        "images": len(examples),
        "pixels": by_class([checked.pixels for checked in examples]),
        "tags": by_class([checked.tags for checked in examples]),
    } | ({"answers": by_class(answers)} if np.any(answers) else {})


def format_frequencies(splits: dict[str, dict[str, Any]]) -> str:
    lines = []
    for name, counts in splits.items():
        shown = {label: on_one_line(label) for label in counts["tags"]}
        width, total = max(map(len, [*shown.values(), "class"])), sum(counts["pixels"].values())
        lines += [
            f"{name}: {counted(counts['images'], 'image')}",
            f"  {'class':<{width}}  images  pixels, %" + "  answers" * ("answers" in counts),
        ]
        for label, images in counts["tags"].items():
            share = f"{100 * counts['pixels'][label] / total:.3f}" if total else "-"
            answers = f"{counts['answers'][label]:>9,}" if "answers" in counts else ""
            lines.append(f"  {shown[label]:<{width}}{images:>8,}{share:>11}{answers}")
    return "\n".join(lines)


def presence(dataset: Dataset, examples: list[CheckedExample], weak: bool) -> np.ndarray:
    """(images, classes): where training will find each class."""
    rows = [
        checked.answered | (checked.pixels > 0)
        if checked.pixels.any() and not weak
        else checked.tags
        for checked in examples
    ]
    return np.array(rows, bool).reshape(-1, len(dataset.classes))


def review_training(dataset: Dataset, present: np.ndarray, weak: bool, masked: bool) -> None:
    """Notes the classes that cannot be learned, given which are `present` in each image.

    `masked` says whether any training image has a mask.
    """
    if not len(present):
        return
    if not weak and not masked:
        dataset.problems.append(
            "data.train.labels: is missing, or has no image's labels. Add the masks' folder, or "
            "set supervision: weak."
        )
        return
    names = np.array(dataset.classes)
    never, always = ~present.any(axis=0), present.all(axis=0)
    if never.all() and not dataset.problems:
        dataset.problems.append(
            "data.train: no image has any class. Check its labels or tags, and data.void."
        )
    if (~never).sum() == 1 and not dataset.problems:
        dataset.problems.append(
            f"data.train: its labels hold only the class '{names[~never][0]}', and a model needs "
            "two to tell apart. Label another, or check data.classes and data.void."
            + " With few images, data.holdout: 0 trains on all."
            * ("test" in dataset.splits)
        )
    elif never.any():
        dataset.notes.append(
            f"In no training image, so never predicted: {', '.join(names[never])}."
        )
    if not weak:
        return
    if always.any():
        dataset.notes.append(
            "Tagged in every training image, so they cannot be learned from tags: "
            f"{', '.join(names[always])}. Add images without them."
        )
    together = grouped(np.flatnonzero(~never & ~always), lambda at: present[:, at].tobytes())
    dataset.notes += [
        f"Always tagged together, so tags cannot tell them apart: {', '.join(names[group])}."
        for group in together.values()
        if len(group) > 1
    ]


def refuse_problems(dataset: Dataset, most: int | None = 20) -> None:
    problems = list(dict.fromkeys([*dataset.questions, *dataset.problems]))
    if problems:
        shown = "".join(f"\n  {problem}" for problem in problems[:most])
        rest = "\n  ... `jcseg check` lists them all." if most and len(problems) > most else ""
        raise InputError(f"{counted(len(problems), 'problem')} in the data:{shown}{rest}")
