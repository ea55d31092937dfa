"""A model from arrays or a pair of files, with nothing written but the cache."""

import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.arrays import dataset_of
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.geo.vectors import is_vector
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.pairing.answered import add_answered
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.reading import apply_reading, find_reading
from jcseg_jax.errors import InputError
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import Callback, listening
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.pipeline import learn
from jcseg_jax.training.run import backbone_for, start_run

_FOR_FILES = {"output", "overwrite", "save_scores"}
_FOR_ARRAYS = {
    *("void", "bands", "intensity_range", "insist", "instances"),
    *("class_field", "resolution", "empty_slices"),  # for files
}


def fit(
    images: Any,
    labels: Any,
    classes: Sequence[str] | Mapping[str, int | Iterable[int]] | None = None,
    *,
    axes: str | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> Segmenter:
    """Trains a model on all of the images.

    Args:
        images: One image or a list: (H, W) or (H, W, channels) arrays, or Pillow images.
            Or the path of a map, a stack or a folder, with the path of its labels or answers.
        labels: For each image: (H, W) class values with -1 where there is no label, so scribbles
            too; or a set of the classes that it shows, by name or value; or None.
        classes: `{name: value}`, with one value or several; or names, whose values count from 0.
            With `void=0` they count from 1, unless the first means background or unlabelled.
            Without names, each value that is not void is a class, and is its name.
        axes: Those of arrays that are stacks or have their channels first, such as `"ZYX"` or
            `"CYX"`. Their labels have the same axes, but for C.
        callback: A function that gets an `Event` for each step and each measurement.
        **settings: Keys of a config, such as `model="pixels"` or `pixels={"scale": 1}`. Of its
            `data` section, `void`, `instances`, `bands`, `intensity_range`, `class_field`,
            `resolution` and `empty_slices` apply, and may stand alone.

    Example:
        >>> from jcseg_jax.data.demo import scene
        >>> image, labels = scene(0, 0)
        >>> labels[1::8] = -1  # unlabelled
        >>> fit(image, labels, pixels={"steps": 20}).predict(image).shape
        (128, 128)
    """
    config = config_for_arrays(classes, settings)
    if all(isinstance(given, str | os.PathLike) for given in (images, labels)):
        dataset = _dataset_at(Path(images), Path(labels), config)
    else:
        dataset = dataset_of(images, labels, config.data, axes)
    examples = dataset.splits["train"]
    if examples and all(example.tags is not None for example in examples):
        config = config_for_arrays(classes, settings | {"supervision": "weak"})

    with listening(callback), start_run(config) as run:
        backbone = backbone_for(config, run.devices)
        return learn(run, backbone, dataset, check_data(run, dataset)["train"])[0]


def _dataset_at(images: Path, labels: Path, config: Config) -> Dataset:
    key = "answers" if labels.suffix.lower() == ".csv" else "labels"
    is_map = is_vector(labels) or (
        key == "labels" and header_of(labels).is_map and header_of(images).is_map
    )
    kind = "geo" if is_map else "folder"
    part = SplitSettings.model_validate({"images": images, key: labels})
    settings = config.data.changed(format=kind, root=Path(), holdout=0, train=part)
    dataset = list_dataset(settings, config.cache_root)
    add_answered(dataset, [])
    apply_reading(dataset, find_reading(settings, dataset.splits["train"]), settings.insist)
    return dataset


def config_for_arrays(classes: Any, settings: Mapping[str, Any]) -> Config:
    values = sectioned(settings)
    data = values["data"] | {"classes": _as_in_config(classes)}
    return load_config(values | {"output": ".", "data": data})


def sectioned(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With the keys of `data` that stand alone moved there."""
    values = dict(settings)
    data = dict(values.pop("data", None) or {})
    for key in _FOR_ARRAYS & values.keys() & data.keys():
        raise InputError(f"{key}: is also given as data.{key}. Remove one.")
    data |= {key: values.pop(key) for key in _FOR_ARRAYS & values.keys()}
    for key in [*(_FOR_FILES & values.keys()), *(f"data.{k}" for k in data.keys() - _FOR_ARRAYS)]:
        raise InputError(f"{key}: is no setting of fit, which works on arrays. Use train_model.")
    return values | {"data": data}


def _as_in_config(classes: Any) -> list[str] | dict[str, list[list[int]]] | None:
    if isinstance(classes, str):
        raise InputError("classes: expected a list of names, or {name: value}.")
    if not isinstance(classes, Mapping):
        return None if classes is None else [str(name) for name in classes]
    try:
        # Each value has its own brackets, or three would be a colour.
        return {
            str(name): [[operator.index(v)] for v in (values if np.iterable(values) else [values])]
            for name, values in classes.items()
        }
    except TypeError:
        raise InputError(
            "classes: expected whole numbers as values, as in {'sky': 1, 'car': [2, 3]}."
        ) from None
