"""Gives the images that have boxes their outlines as labels, through the cache."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.backbones.sam.outliner import Outliner
from jcseg_jax.data.classes import count_classes
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.shapes.boxes import paint
from jcseg_jax.data.shapes.spans import Size
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.errors import InputError, about, abridged
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.outlining import KEY, outline_boxes
from jcseg_jax.training.run import Run


def with_outlines(
    run: Run, examples: Sequence[CheckedExample], split: str, notes: list[str]
) -> list[CheckedExample]:
    outlined = list(examples)
    drawn = [at for at, e in enumerate(examples) if e.example.read_layers and e.example.read_labels]
    with run.devices.failing_together(), about(f"The {split} split's boxes cannot be outlined"):
        for at in track(drawn, f"outlines of {split}") if drawn else ():
            outlined[at] = _outlined(run, examples[at])
    sums = np.array([[e.pixels for e in side] for side in (examples, outlined)]).sum(axis=1)
    before, after = np.count_nonzero(run.devices.total(sums), axis=1)
    if split == "train" and after < 2 <= before:
        raise InputError(
            "data.train: SAM is sure of no object in any box. Check that the boxes lie on their "
            "objects, or set data.fill_boxes: true to learn all of their pixels."
        )
    empty = [f"{box} of {e.example.name}" for e in outlined for box in e.example.empty_boxes]
    if empty := run.devices.gather_texts(empty):
        notes.append(
            f"No object was found in these boxes of the {split} split, so they are left out. "
            f"Check that they lie on their objects: {abridged(empty)}."
        )
        log.warning(notes[-1])
    return outlined


def _outlined(run: Run, checked: CheckedExample) -> CheckedExample:
    def read_labels(size: Size) -> np.ndarray:
        # The filled boxes know where there is no data, and what another split holds.
        return np.where(
            checked.labels() == VOID, np.int16(VOID), _painted(run, checked, False, size)
        )

    example, labels = replace(checked.example, read_labels=read_labels), read_labels(checked.shape)
    assert example.read_layers
    layers = example.read_layers(checked.shape)
    read_objects = partial(_painted, run, checked, True)
    example = replace(example, read_objects=read_objects, numbers_all=layers[0].label == 0)
    areas = np.bincount(read_objects(checked.shape).clip(0).ravel(), minlength=len(layers))
    empty = tuple(on.name for at, on in enumerate(layers) if on.is_box and not areas[at])
    example = replace(example, empty_boxes=empty)
    pixels, boxes = count_classes(labels, len(checked.pixels)), sum(s.is_box for s in layers)
    tags = pixels > 0 if example.tags is None else checked.tags
    return replace(checked, example=example, pixels=pixels, tags=tags, boxes=boxes)


def _painted(run: Run, checked: CheckedExample, numbered: bool, size: Size) -> np.ndarray:
    """Each pixel's class, or else its shape's number."""
    assert checked.example.read_layers
    layers, owners = checked.example.read_layers(size), None

    def outline() -> Arrays:
        outliner = Outliner.load(run.config.features.weights)
        owners = outline_boxes(outliner, checked.example.rendering(), boxes)
        return {"owners": np.frombuffer(zlib.compress(owners.data, 1), np.uint8)}

    if boxes := [layer.spans for layer in layers if layer.is_box]:
        key = digest(KEY, checked.digest, *(ends for box in boxes for ends in box))
        packed = run.cache.fetch("outlines", key, outline)["owners"]
        owners = np.frombuffer(zlib.decompress(packed.data), np.int32)
    if numbered:
        blank = layers[0].label
        layers = [on._replace(label=at * (on.label != blank)) for at, on in enumerate(layers)]
    paint(canvas := np.empty(size, np.int32 if numbered else np.int16), layers, owners)
    return canvas
