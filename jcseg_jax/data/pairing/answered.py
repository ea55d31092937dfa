"""Gives the training images their answers. An image that has some needs no other label."""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.answers import read_answers
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.files import IMAGE_TYPES, FileIndex, find_files, is_file, relative_name
from jcseg_jax.data.inputs import windows_of
from jcseg_jax.data.masks.legend import find_legend
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.pairing.selection import ListedImages, example_of, folder_of, recording
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.slides import USUAL_RESOLUTION
from jcseg_jax.errors import InputError, abridged

Told = tuple[str, tuple[int, int, int]]  # an image's name, and an answer in it


def list_answered(dataset: Dataset, settings: DataSettings) -> None:
    """They wait in `dataset.answered` until the test split is cut, as they can test nothing."""
    parts, by_image = settings.answered_parts(), defaultdict[Path, list[Told]](list)
    for part in parts:
        with recording(dataset):
            _read(dataset, settings, part, by_image)
    is_all = parts and not dataset.splits.setdefault("train", [])
    style = partial(style_of, find_legend(settings, [], []), []) if is_all else None
    for path, told in sorted(by_image.items()):
        example = example_of(path, told[0][0], read_labels=_no_labels, mask_style=style)
        dataset.answered.append(replace(example, answers=tuple(answer for _, answer in told)))


def add_answered(dataset: Dataset, listed: list[Example]) -> None:
    """`listed` were the training images before any was held out."""
    train = {example.part: example for example in dataset.splits["train"]}
    held = set(map(_ground, listed)) - set(map(_ground, train.values()))
    held |= set(map(_ground, dataset.splits.get("test", [])))
    if left_out := [example.name for example in dataset.answered if _ground(example) in held]:
        dataset.notes.append(
            "The answers in test images are not learned, so as not to flatter the figures: "
            f"{abridged(left_out)}."
        )
    usable = {e.part: e for e in dataset.answered if _ground(e) not in held}
    dataset.splits["train"] = [
        replace(example, answers=told.answers) if (told := usable.get(example.part)) else example
        for example in dataset.splits["train"]
    ] + [example for part, example in usable.items() if part not in train]


def _read(
    dataset: Dataset, settings: DataSettings, part: SplitSettings, told: dict[Path, list[Told]]
) -> None:
    assert part.answers
    table, given = settings.folder / part.answers, settings.folder / part.images
    folder, files = folder_of(given), [given] if is_file(given) else find_files(given, IMAGE_TYPES)
    index = FileIndex((relative_name(file, folder), file) for file in files)
    images = ListedImages(table, folder, files, index)
    windows = cache(partial(windows_of, resolution=settings.resolution or USUAL_RESOLUTION))
    for name, row, column, label, _ in read_answers(table, dataset.classes, settings.encoding):
        with recording(dataset, f"{table}: "):
            if label is not None:
                path = images.find(f"./{name.removeprefix('./')}")
                if windows(path):
                    ours, theirs = (Part.of(p).downsample or 1 for p in (windows(path)[0], path))
                    row, column = row * theirs // ours, column * theirs // ours
                    path, row, column = _in_window(windows(path), name, row, column)
                    name = relative_name(path, folder)
                told[path].append((name, (row, column, dataset.classes.index(label))))
    dataset.accounted |= {table, *(Part.of(path).file for path in told)}


def _in_window(windows: list[Path], name: str, row: int, column: int) -> tuple[Path, int, int]:
    """So that a large map is not read whole for a few pixels."""
    for path in windows:
        box = Part.of(path).window
        if box and box.top <= row < box.bottom and box.left <= column < box.right:
            return path, row - box.top, column - box.left
    raise InputError(f"{name} has no pixel in row {row}, column {column}. Both count from 0.")


def _no_labels(shape: tuple[int, int]) -> np.ndarray:
    return np.full(shape, VOID, np.int16)


def _ground(example: Example) -> tuple[Path, int | None]:
    """A map's windows may overlap, so the whole map counts."""
    return example.part.file, example.part.slice
