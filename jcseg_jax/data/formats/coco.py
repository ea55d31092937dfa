"""COCO JSON: boxes, polygons, run-length masks or panoptic segments for all images in one file."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import tidy
from jcseg_jax.data.formats.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.masks.stored import StoredMask, read_stored
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.boxes import corners_of, turned_box
from jcseg_jax.data.shapes.drawing import IGNORE, Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError, abridged

Entry = dict[str, Any]
_BOX_SLACK = 2  # pixels; converters round a box, or take it from a drawn mask


def parse(path: Path, encoding: str | None) -> Catalogue:
    content, catalogue = read_json(path, encoding), Catalogue()
    with parsing(path, "COCO JSON"):
        categories = sorted(content["categories"], key=_rank)
        labels = {_id(category["id"]): label_text(category["name"]) for category in categories}
        names = _image_names(content["images"])
        annotations = _by_image(path, content["annotations"], names, catalogue)
        for image in content["images"]:
            name, size = names[_id(image["id"])], (image.get("height"), image.get("width"))
            catalogue.drawings[name] = make_drawing(
                f"{path} ({name})", annotations[name], partial(_shape, labels), size
            )
        used = {_id(entry.get("category_id")) for group in annotations.values() for entry in group}
        catalogue.classes = _without_parents(categories, used)
        # Where stuff is labelled too, what is left over is unlabelled and not a background.
        has_stuff = any(_id(category.get("isthing")) in ("0", "False") for category in categories)
        catalogue.has_background = not (catalogue.files and has_stuff)
    return catalogue


load = partial(load_catalogues, parse)


def _id(value: Any) -> str:
    """7, 7.0 and "7" are the same."""
    return str(value).strip().removesuffix(".0")


def _rank(category: Entry) -> tuple[float, str]:
    key = _id(category["id"])
    return int(key) if key.removeprefix("-").isdecimal() else np.inf, key


def _image_names(images: list[Entry]) -> dict[str, str]:
    names: dict[str, str] = {}
    for image in images:
        name = str(PurePosixPath(tidy(image["file_name"]).replace("\\", "/")))
        if names.setdefault(_id(image["id"]), name) != name:
            raise ValueError(f"two images have the id {image['id']}")
    return names


def _by_image(
    path: Path, annotations: list[Entry], names: dict[str, str], catalogue: Catalogue
) -> dict[str, list[Entry]]:
    """Each panoptic segment becomes an annotation of its own."""
    grouped, orphans = defaultdict[str, list[Entry]](list), []
    # All of an image's segments are drawn in a row, by one of a few threads.
    read = lru_cache(16)(read_stored)
    for annotation in annotations:
        image = _id(annotation.get("image_id")) if isinstance(annotation, dict) else "None"
        if image not in names:
            orphans.append(image)
        elif "segments_info" in annotation:
            catalogue.files.add(picture := path.with_suffix("") / annotation["file_name"])
            grouped[names[image]] += [
                segment | {"segmentation": partial(_segment, read, picture, segment.get("id"))}
                for segment in annotation["segments_info"]
            ]
        else:
            grouped[names[image]].append(annotation)
    if orphans:
        catalogue.notes.append(
            f"{path}: {len(orphans)} annotations are skipped, as no image has their image_id: "
            f"{abridged(dict.fromkeys(orphans))}."
        )
    return grouped


def _without_parents(categories: list[Entry], used: set[str]) -> list[str]:
    """Roboflow lists the project as a category, which is the others' parent and is never drawn."""
    lineage = [(str(category.get("supercategory")), category["name"]) for category in categories]
    parents = {parent for parent, child in lineage if parent != child}
    kept = (c for c in categories if _id(c["id"]) in used or c["name"] not in parents)
    return [label_text(category["name"]) for category in kept]


def _shape(labels: dict[str, str], annotation: Entry) -> Shape:
    if (category := _id(annotation["category_id"])) not in labels:
        raise ValueError(f"there is no category {category}")
    label, box = labels[category], annotation.get("bbox")
    if callable(segmentation := annotation.get("segmentation")):
        return Shape(label, segmentation)
    if isinstance(segmentation, dict):
        return Shape(label, partial(_run_lengths, segmentation))
    if not (segmentation and any(segmentation)):
        return _box(label, annotation)
    # Some tools write a lone polygon without the list around it, flat or as pairs.
    if all(not isinstance(part, list) or _is_pair(part) for part in segmentation):
        segmentation = [segmentation]
    if box and len(segmentation) == 1 and len(segmentation[0]) <= 4:
        points = spans.as_points(segmentation[0])
        if len(points) == 2:
            outline = _two_points(points, spans.as_points(box))
            return Shape(label, partial(spans.polygon, outline), is_box=len(outline) == 4)
    is_short = len(segmentation) == 1 and len(segmentation[0]) <= 10
    corners = corners_of(spans.as_points(segmentation[0])) if is_short else None
    return Shape(label, partial(_polygons, segmentation), corners=corners)


def _box(label: str, annotation: Entry) -> Shape:
    if len(box := annotation.get("bbox") or ()) != 4:  # Tools disagree on what a fifth means.
        raise ValueError("it has no segmentation, and no bbox of 4 numbers")
    left, top, width, height = map(float, box)
    attributes = annotation.get("attributes")
    rotation = attributes.get("rotation") if isinstance(attributes, dict) else 0  # CVAT's
    points = turned_box(left, top, left + width, top + height, float(rotation or 0))
    # A crowd's box holds many objects, and what lies between them.
    is_void = any(_id(annotation.get(key)) in ("1", "True") for key in ("iscrowd", "ignore"))
    return Shape(IGNORE if is_void else label, partial(spans.polygon, points), is_box=True)


def _is_pair(part: list[Any]) -> bool:
    return len(part) == 2 and not isinstance(part[0], list)


def _two_points(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Converters copy the two points of LabelMe's rectangles and circles. The box tells which."""
    corner, sides, radius = points.min(axis=0), np.ptp(points, axis=0), math.dist(*points)
    if np.array_equal(points, box):
        return spans.box(*box.ravel())
    if np.abs(box - [corner, sides]).max() <= _BOX_SLACK:
        return spans.box(*corner, *sides)
    if np.abs(box - [points[0] - radius, [2 * radius] * 2]).max() <= _BOX_SLACK:
        return spans.ellipse(points[0, 0], points[0, 1], radius, radius)
    raise ValueError("it has 2 points, which do not fit its box")


def _polygons(outlines: list[Any], size: Size) -> Spans:
    parts = [spans.as_points(outline) for outline in outlines]
    whole = [points for points in parts if len(points) >= 3] or parts
    return spans.joined([spans.polygon(points, size) for points in whole])


def _segment(read: Callable[[Path], StoredMask], picture: Path, number: Any, size: Size) -> Spans:
    mask = read(picture)
    if mask.shape != size:
        raise InputError(f"{picture} does not have its image's size. Export it again.")
    numbers = mask.shown @ 256 ** np.arange(mask.shown.shape[1])
    chosen, ends = (numbers == int(number))[mask.runs], np.cumsum(mask.lengths)
    return Spans((ends - mask.lengths)[chosen], ends[chosen])


def _run_lengths(encoded: Entry, size: Size) -> Spans:
    if tuple(map(int, encoded["size"])) != size:
        raise ValueError("its run-length mask does not have the image's size")
    counts = encoded["counts"]
    runs = _unpack_runs(counts) if isinstance(counts, str) else [*map(int, counts)]
    columns = spans.alternating(runs, size[::-1])
    used = np.flatnonzero(columns.any(axis=1))
    left, right = (used[0], used[-1] + 1) if len(used) else (0, 0)
    return spans.stencil(columns[left:right].T, left, 0, size)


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
