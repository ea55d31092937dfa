"""COCO JSON: polygons and run-length masks for all images in one file."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data import polygons
from jcseg_jax.data.classes import class_index
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import FileIndex, tidy
from jcseg_jax.data.pairing import LabelFinder, add_split, label_key
from jcseg_jax.errors import InputError


@dataclass
class _File:
    path: Path
    categories: dict[Any, str]
    images: dict[str, dict[str, Any]]
    annotations: dict[Any, list[dict[str, Any]]]


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = settings.splits()
    files = {
        split.labels: _parse(settings.folder / split.labels, settings.encoding)
        for split in splits.values()
        if split.labels
    }
    drawn = [name for file in files.values() for name in file.categories.values()]
    dataset = Dataset(polygons.class_names(settings, drawn), {})

    def finder(split: SplitSettings) -> LabelFinder | None:
        if split.labels is None:
            return None
        file = files[split.labels]
        index = FileIndex((label_key(name), Path(name)) for name in file.images)
        return LabelFinder(index, partial(_read, file, dataset.classes))

    for name, split in splits.items():
        # Splits often share one folder of images, and the JSON says which are whose.
        named = list(files[split.labels].images) if split.labels else None
        add_split(dataset, name, settings, split, finder, named)
    return dataset


def _parse(path: Path, encoding: str | None) -> _File:
    content = polygons.read_json(path, encoding)
    with polygons.parsing(path, "COCO JSON"):
        annotations = defaultdict(list)
        for annotation in content["annotations"]:
            annotations[annotation["image_id"]].append(annotation)
        categories = sorted(content["categories"], key=lambda category: category["id"])
        return _File(
            path,
            {category["id"]: tidy(category["name"]) for category in categories},
            {
                Path(tidy(image["file_name"]).replace("\\", "/")).as_posix(): image
                for image in content["images"]
            },
            annotations,
        )


def _read(file: _File, classes: list[str], entry: Path, shape: tuple[int, int]) -> np.ndarray:
    name, labels = entry.as_posix(), polygons.blank_labels(classes, shape)
    with polygons.parsing(file.path, f"COCO JSON for {name}"):
        image = file.images[name]
        polygons.check_same_size(file.path, name, (image.get("height"), image.get("width")), shape)
        # COCO has no depth order. Small things go on top, so that they stay visible.
        for annotation in sorted(file.annotations[image["id"]], key=lambda a: -a.get("area", 0)):
            try:
                label = class_index(file.categories[annotation["category_id"]], classes)
            except InputError as error:
                raise InputError(f"{file.path}: {error}") from None
            segmentation = annotation.get("segmentation")
            if not segmentation:
                raise ValueError("an annotation has no segmentation, and a box is not enough")
            if isinstance(segmentation, dict):
                labels[_run_length_mask(segmentation, shape)] = label
                continue
            for outline in segmentation:
                labels[_polygon_mask(outline, shape)] = label
    return labels


def _polygon_mask(outline: list[float], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    from skimage.draw import polygon  # Slow to import, and only this format needs it.

    # COCO's coordinates run along pixel edges, and scikit-image's through pixel centres.
    points = np.array(outline, float).reshape(-1, 2) - 0.5
    return polygon(points[:, 1], points[:, 0], shape)


def _run_length_mask(encoded: dict[str, Any], shape: tuple[int, int]) -> np.ndarray:
    runs = encoded["counts"]
    runs = _unpack_runs(runs) if isinstance(runs, str) else runs
    if tuple(encoded["size"]) != shape or sum(runs) != shape[0] * shape[1]:
        raise ValueError("a run-length mask does not have its image's size")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape, order="F")


def _unpack_runs(text: str) -> list[int]:
    """Signed numbers in groups of five bits; from the fourth on, relative to the last but one."""
    runs: list[int] = []
    value = shift = 0
    for character in text:
        group = ord(character) - 48
        value |= (group & 31) << shift
        shift += 5
        if not group & 32:
            value -= (1 << shift) if group & 16 else 0
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
