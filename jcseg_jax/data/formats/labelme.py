"""LabelMe: one JSON file of shapes for each image."""

import base64
import contextlib
import io
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data import polygons
from jcseg_jax.data.classes import class_index
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.files import find_files, tidy
from jcseg_jax.data.pairing import LabelFinder, add_split, index_labels
from jcseg_jax.errors import InputError

_IGNORE = "__ignore__"
_LINE_WIDTH = 10  # LabelMe's own, for lines and points


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = {
        name: split.model_copy(update={"labels": split.labels or split.images})
        for name, split in (settings.splits() if settings.train else _whole(settings)).items()
    }
    drawn = set()
    for split in () if settings.classes else splits.values():
        for path in find_files(settings.folder / (split.labels or ""), (".json",)):
            # A broken file is reported when its labels are read.
            with contextlib.suppress(InputError), polygons.parsing(path, "LabelMe JSON"):
                shapes = polygons.read_json(path, settings.encoding)["shapes"]
                drawn |= {tidy(shape["label"]) for shape in shapes}
    dataset = Dataset(polygons.class_names(settings, sorted(drawn - {_IGNORE})), {})
    read = partial(_read, dataset.classes, settings.encoding)

    def finder(split: SplitSettings) -> LabelFinder:
        index = index_labels(
            settings.folder / (split.labels or ""), settings.label_suffix, (".json",)
        )
        return LabelFinder(index, read)

    for name, split in splits.items():
        add_split(dataset, name, settings, split, finder)
    return dataset


def _whole(settings: DataSettings) -> dict[str, SplitSettings]:
    return {"train": SplitSettings()} | ({"test": settings.test} if settings.test else {})


def _read(
    classes: list[str], encoding: str | None, path: Path, shape: tuple[int, int]
) -> np.ndarray:
    content = polygons.read_json(path, encoding)
    labels = polygons.blank_labels(classes, shape)
    background = int(labels[0, 0])
    with polygons.parsing(path, "LabelMe JSON"):
        drawn_at = content.get("imageHeight"), content.get("imageWidth")
        polygons.check_same_size(path, "this file", drawn_at, shape)
        for outline in content["shapes"]:
            special = {_IGNORE: VOID, "_background_": background}.get(outline["label"])
            try:
                label = class_index(outline["label"], classes) if special is None else special
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            _paint(labels, label, outline)
    return labels


def _paint(labels: np.ndarray, label: int, outline: dict[str, Any]) -> None:
    points = [(float(x), float(y)) for x, y in outline["points"]]
    kind = outline.get("shape_type") or "polygon"
    with polygons.painting(labels, label) as pen:
        if kind in ("polygon", "oriented_rectangle"):
            pen.polygon(points, fill=1, outline=1)
        elif kind == "rectangle":
            xs, ys = zip(*points, strict=True)
            pen.rectangle((min(xs), min(ys), max(xs), max(ys)), fill=1)
        elif kind in ("circle", "point"):
            radius = math.dist(*points) if kind == "circle" else _LINE_WIDTH / 2
            pen.circle(points[0], radius, fill=1)
        elif kind in ("line", "linestrip"):
            pen.line(points, fill=1, width=_LINE_WIDTH)
        elif kind == "mask":
            try:
                patch = Image.open(io.BytesIO(base64.b64decode(outline["mask"])), formats=["PNG"])
                stencil = Image.fromarray(np.asarray(patch.convert("L")) > 0)
            except (OSError, Image.DecompressionBombError) as error:
                raise ValueError(error) from None
            pen.bitmap((int(points[0][0]), int(points[0][1])), stencil, fill=1)
        else:
            raise ValueError(f"'{kind}' is no known shape")
