"""COCO JSON: polygons, run-length masks or panoptic segments for all images in one file."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.catalogues import propose_catalogues
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import tidy
from jcseg_jax.data.masks.stored import StoredMask, read_stored
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.shapes.drawing import Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError, abridged

Entry = dict[str, Any]
_BOX_SLACK = 2  # pixels; converters round a box, or take it from a drawn mask


def load(settings: DataSettings, cache: Path) -> Dataset:
    return load_catalogues(settings, parse)


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_catalogues(inventory, "coco", parse)


def parse(path: Path, encoding: str | None) -> Catalogue:
    content = read_json(path, encoding)
    with parsing(path, "COCO JSON"):
        categories = sorted(content["categories"], key=lambda one: _rank(_id(one["id"])))
        names = {_id(category["id"]): label_text(category["name"]) for category in categories}
        images = _image_names(content["images"])
        catalogue = Catalogue([], {})
        annotations = _by_image(path, content["annotations"], images, catalogue)
        for image in content["images"]:
            name = images[_id(image["id"])]
            catalogue.drawings[name] = make_drawing(
                f"{path} ({name})",
                annotations[name],
                partial(_shape, names),
                image.get("height"),
                image.get("width"),
            )
        used = {_id(one.get("category_id")) for own in annotations.values() for one in own}
        catalogue.classes = _without_parents(categories, used)
        # Where stuff is labelled too, what is left over is unlabelled and not a background.
        if catalogue.files and any(_id(one.get("isthing")) in ("0", "False") for one in categories):
            catalogue.has_background = False
    return catalogue


def _id(value: Any) -> str:
    """7, 7.0 and "7" are the same."""
    return str(value).strip().removesuffix(".0")


def _rank(key: str) -> tuple[float, str]:
    return int(key) if key.removeprefix("-").isdecimal() else np.inf, key


def _image_names(images: list[Entry]) -> dict[str, str]:
    names: dict[str, str] = {}
    for image in images:
        name = str(PurePosixPath(tidy(image["file_name"]).replace("\\", "/")))
        if names.setdefault(_id(image["id"]), name) != name:
            raise ValueError(f"two images have the id {image['id']}")
    return names


def _by_image(
    path: Path, annotations: list[Entry], images: dict[str, str], catalogue: Catalogue
) -> dict[str, list[Entry]]:
    """Each panoptic segment becomes an annotation of its own."""
    grouped: dict[str, list[Entry]] = defaultdict(list)
    orphans = []
    # All of an image's segments are drawn in a row, by one of a few threads.
    read = lru_cache(16)(read_stored)
    for annotation in annotations:
        image = _id(annotation.get("image_id")) if isinstance(annotation, dict) else "None"
        if image not in images:
            orphans.append(image)
        elif "segments_info" in annotation:
            picture = path.with_suffix("") / annotation["file_name"]
            catalogue.files.append(picture)
            grouped[images[image]] += [
                segment | {"segmentation": partial(_segment, read, picture, segment.get("id"))}
                for segment in annotation["segments_info"]
            ]
        else:
            grouped[images[image]].append(annotation)
    if orphans:
        catalogue.notes.append(
            f"{path}: {len(orphans)} annotations are skipped, as no image has their image_id: "
            f"{abridged(dict.fromkeys(orphans))}."
        )
    return grouped


def _without_parents(categories: list[Entry], used: set[str]) -> list[str]:
    """Roboflow lists the project as a category, which is the others' parent and is never drawn."""
    parents = [str(one.get("supercategory") or "") for one in categories]
    children = Counter(parents)
    return [
        label_text(one["name"])
        for one, parent in zip(categories, parents, strict=True)
        # A category may be its own parent.
        if _id(one["id"]) in used or children[one["name"]] == (parent == one["name"])
    ]


def _shape(names: dict[str, str], annotation: Entry) -> Shape:
    category = _id(annotation["category_id"])
    if category not in names:
        raise ValueError(f"there is no category {category}")
    label, segmentation = names[category], annotation.get("segmentation")
    if callable(segmentation):
        return Shape(label, segmentation)
    if isinstance(segmentation, dict):
        return Shape(label, partial(_run_lengths, segmentation))
    box = annotation.get("bbox")
    if not (segmentation and any(segmentation)):
        if not box:
            raise ValueError("it has no segmentation")
        return _box(label, box)
    # Some tools write a lone polygon without the list around it, flat or as pairs.
    if all(not isinstance(part, list) or _is_pair(part) for part in segmentation):
        segmentation = [segmentation]
    if box and len(segmentation) == 1 and len(segmentation[0]) <= 4:
        points = spans.as_points(segmentation[0])
        if len(points) == 2:
            return _two_points(label, points, spans.as_points(box))
    return Shape(label, partial(_polygons, segmentation))


def _is_pair(part: list[Any]) -> bool:
    return len(part) == 2 and not isinstance(part[0], list)


def _box(label: str, box: Any) -> Shape:
    return Shape(label, lambda size: spans.polygon(spans.box(*box), size), is_box=True)


def _two_points(label: str, points: np.ndarray, box: np.ndarray) -> Shape:
    """Converters copy the two points of LabelMe's rectangles and circles. The box tells which."""
    if np.array_equal(points, box):
        return _box(label, box.ravel())
    corner, sides, radius = points.min(axis=0), np.ptp(points, axis=0), math.dist(*points)
    if np.abs(box - [corner, sides]).max() <= _BOX_SLACK:
        return _box(label, [*corner, *sides])
    if np.abs(box - [points[0] - radius, [2 * radius] * 2]).max() <= _BOX_SLACK:
        x, y = points[0]
        return Shape(label, partial(spans.polygon, spans.ellipse(x, y, radius, radius)))
    raise ValueError("it has 2 points, which do not fit its box")


def _polygons(outlines: list[Any], size: Size) -> Spans:
    parts = [spans.as_points(outline) for outline in outlines]
    whole = [points for points in parts if len(points) >= 3] or parts
    return spans.joined([spans.polygon(points, size) for points in whole])


def _run_lengths(encoded: Entry, size: Size) -> Spans:
    if tuple(map(int, encoded["size"])) != size:
        raise ValueError("its run-length mask does not have the image's size")
    counts = encoded["counts"]
    runs = _unpack_runs(counts) if isinstance(counts, str) else [*map(int, counts)]
    columns = spans.alternating(runs, size[::-1])
    used = np.flatnonzero(columns.any(axis=1))
    left, right = (used[0], used[-1] + 1) if len(used) else (0, 0)
    return spans.stencil(columns[left:right].T, left, 0, size)


def _segment(read: Callable[[Path], StoredMask], picture: Path, number: Any, size: Size) -> Spans:
    mask = read(picture)
    if mask.shape != size:
        raise InputError(f"{picture} does not have its image's size. Export it again.")
    colours = mask.colours if mask.palette is None else mask.palette[mask.pixels[:, 0]]
    numbers = colours @ 256 ** np.arange(colours.shape[1])
    chosen, ends = (numbers == int(number))[mask.runs], np.cumsum(mask.lengths)
    return Spans((ends - mask.lengths)[chosen], ends[chosen])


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
