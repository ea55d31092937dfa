"""Joins data sets that were read apart, and may number their classes differently, by name."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.data.classes import ClassIndex, merge_spellings
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.shapes.boxes import Layer
from jcseg_jax.errors import abridged


def join(parts: Sequence[Dataset]) -> Dataset:
    joined = Dataset(parts[0].classes, {})
    if any(part.classes != joined.classes for part in parts):
        names = (name for part in parts for name in part.classes)
        joined.classes = merge_spellings(names, joined.notes)
        joined.notes.append(
            f"The folders' classes are joined by name: {abridged(joined.classes, 20)}. "
            "data.classes chooses among them."
        )
    for part in parts:
        for name, examples in part.splits.items():
            split = joined.splits.setdefault(name, [])
            split += renumbered(examples, part.classes, joined.classes)
        joined.searched |= part.searched
        joined.accounted |= part.accounted
        joined.label_files |= part.label_files
        joined.reviews.append(partial(_review, part))
        _pass_on(part, joined)
    for name, examples in joined.splits.items():
        sources = Counter(example.source for example in examples)
        if twice := [source for source, count in sources.items() if count > 1]:
            joined.problems.append(
                f"data.{name}: more than one of its entries labels {abridged(twice, 3)}. Keep one "
                "set of labels for each image."
            )
    return joined


def renumbered(examples: list[Example], old: list[str], new: list[str]) -> list[Example]:
    """The examples with their classes numbered as in `new`, which has all of `old`."""
    numbers = np.array([*map(ClassIndex(new).require, old), VOID], np.int16)

    def relabel(layer: Layer) -> Layer:
        return layer._replace(label=int(numbers[layer.label]))

    def renumber(example: Example) -> Example:
        read, layers, tags = example.read_labels, example.read_layers, example.tags
        return replace(
            example,
            read_labels=None if read is None else lambda shape: numbers[read(shape)],
            read_layers=layers and (lambda shape: [*map(relabel, layers(shape))]),
            tags=None if tags is None else frozenset(numbers[list(tags)].tolist()),
        )

    return list(map(renumber, examples))


def _review(part: Dataset, joined: Dataset) -> None:
    for review in part.reviews:
        review(part)
    part.notes += part.findings.notes()
    _pass_on(part, joined)


def _pass_on(part: Dataset, joined: Dataset) -> None:
    joined.problems = list(dict.fromkeys([*joined.problems, *part.problems]))
    joined.notes = list(dict.fromkeys([*joined.notes, *part.notes]))
