"""LabelMe: one JSON file of shapes for each image, which may hold the image too."""

import base64
import io
import math
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits, splits_of_files
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import IMAGE_TYPES, find_files, tidy
from jcseg_jax.data.pairing.matching import label_names, match_labels, no_labels
from jcseg_jax.data.pairing.selection import list_files, new_split, select
from jcseg_jax.data.pictures.decoding import PictureFile
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import Drawing, Painter, Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

_LINE_WIDTH = 10  # LabelMe's own, for lines and points
_POLYGONS = ("polygon", "oriented_rectangle", "rotation")


class _Sheet(NamedTuple):
    drawing: Drawing
    image: str  # the name that it states
    holds_image: bool


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = {
        name: split.model_copy(update={"labels": split.labels or split.images})
        for name, split in ({"train": SplitSettings()} | settings.splits()).items()
    }
    sheets: dict[Path, _Sheet | InputError] = {}
    for split in splits.values():
        folder = settings.folder / (split.labels or "")
        for path in find_files(folder, (".json",)):
            sheets[path] = sheets.get(path) or _try_sheet(path, settings.encoding)
    drawings = [sheet.drawing for sheet in sheets.values() if isinstance(sheet, _Sheet)]
    if not drawings and not settings.classes:
        empty = InputError(f"{settings.folder}: the splits hold no LabelMe JSON. Check the paths.")
        raise next((error for error in sheets.values() if isinstance(error, InputError)), empty)
    painter = Painter(settings, [], drawings)
    for name, split in splits.items():
        with new_split(painter.dataset, name) as examples:
            examples += _examples(painter, settings, name, split, sheets)
    return painter.dataset


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_splits(splits_of_files(inventory, "labelme"), [])


def _examples(
    painter: Painter,
    settings: DataSettings,
    name: str,
    split: SplitSettings,
    sheets: dict[Path, _Sheet | InputError],
) -> list[Example]:
    dataset = painter.dataset
    folder, labels = settings.folder / split.images, settings.folder / (split.labels or "")
    images = list_files(dataset, folder, IMAGE_TYPES)
    names = label_names(settings, labels, list_files(dataset, labels, (".json",)))
    stems = {tidy(path.stem).casefold() for path in images}
    unclaimed = stems - {PurePosixPath(own).name.casefold() for own in names.values()}
    embedded = {}
    for path, own in names.items():
        sheet = sheets[path]
        if isinstance(sheet, _Sheet) and PurePosixPath(own).name.casefold() not in stems:
            if sheet.image.casefold() in unclaimed:
                names[path] = str(PurePosixPath(own).with_name(sheet.image))
            elif sheet.holds_image:
                embedded[folder / f"{own}.png"] = path
    selection = select(dataset, settings, name, split, sorted([*images, *embedded]))
    pairs, examples = match_labels(dataset, selection, labels, names), []
    for example, found in pairs:
        if found is None and selection.mixed:
            examples += selection.labelled(dataset, [(example, None)])
        elif found is None:
            dataset.findings.add("Left out, as they have no JSON file", example.source)
        elif isinstance(sheet := sheets[found], InputError):
            dataset.problems.append(str(sheet))
        else:
            if Path(example.source) in embedded:
                file = PictureFile(found, partial(_embedded_image, found, settings.encoding))
                example = replace(example, source=str(found), file=file)
            examples.append(replace(example, read_labels=partial(painter.paint, sheet.drawing)))
    if pairs and not any(found for _, found in pairs):
        raise InputError(no_labels(pairs[0][0], labels))
    return examples


def _try_sheet(path: Path, encoding: str | None) -> _Sheet | InputError:
    """A broken file is a problem only if an image needs it."""
    try:
        content = read_json(path, encoding)
        with parsing(path, "LabelMe JSON"):
            size = content.get("imageHeight"), content.get("imageWidth")
            drawing = make_drawing(path, content["shapes"], _shape, *size)
            image = tidy(PureWindowsPath(content.get("imagePath") or "").stem)
            return _Sheet(drawing, image, bool(content.get("imageData")))
    except InputError as error:
        return error


def _embedded_image(path: Path, encoding: str | None) -> bytes:
    return base64.b64decode(read_json(path, encoding)["imageData"].rpartition(",")[2])


def _shape(entry: dict[str, Any]) -> Shape:
    label, points = label_text(entry["label"]), spans.as_points(entry["points"])
    kind = tidy(entry.get("shape_type") or "polygon").casefold()
    if not len(points):
        raise ValueError("it has no points")
    if kind == "mask":
        return Shape(label, partial(_mask, entry["mask"], points[0]))
    if kind not in (*_POLYGONS, "rectangle", "circle", "point", "line", "linestrip"):
        raise ValueError(f"'{kind}' is no known shape")
    return Shape(label, partial(_outline, kind, points))


def _outline(kind: str, points: np.ndarray, size: Size) -> Spans:
    """Drawn by Pillow, as LabelMe's own exports are, on a canvas no larger than the shape."""
    radius = _LINE_WIDTH / 2
    if kind == "circle":
        centre, rim = points
        radius = math.dist(centre, rim)
    elif kind in _POLYGONS and len(points) < 3:
        raise ValueError("it has fewer than 3 points")
    low = np.floor(points.min(axis=0) - radius - 2).clip(0, size[::-1]).astype(int)
    high = np.ceil(points.max(axis=0) + radius + 2).clip(0, size[::-1]).astype(int)
    if radius > 4 * max(size) + _LINE_WIDTH:
        raise ValueError("it is far larger than its image")
    canvas = Image.new("L", tuple((high - low).tolist()))
    pen, moved = ImageDraw.Draw(canvas), points - low
    if kind in _POLYGONS:
        pen.polygon(moved.ravel().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*moved.min(axis=0), *moved.max(axis=0)], fill=1)
    elif kind in ("circle", "point"):
        pen.circle(moved[0].tolist(), radius, fill=1)
    else:
        pen.line(moved.ravel().tolist(), fill=1, width=_LINE_WIDTH)
    return spans.stencil(np.asarray(canvas).view(bool), low[0], low[1], size)


def _mask(encoded: str, corner: np.ndarray, size: Size) -> Spans:
    try:
        patch = Image.open(io.BytesIO(base64.b64decode(encoded)), formats=["PNG"]).convert("L")
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise ValueError("its mask is no PNG") from None
    return spans.stencil(np.asarray(patch) > 0, int(corner[0]), int(corner[1]), size)
