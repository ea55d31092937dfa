"""Label Studio's JSON and JSON-MIN exports: a list of tasks, each an image with its regions."""

from collections import defaultdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.catalogues import propose_catalogues
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import IMAGE_TYPES, tidy
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.bitmaps import png_mask
from jcseg_jax.data.shapes.brush import brush
from jcseg_jax.data.shapes.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.shapes.drawing import Drawing, Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.data.shapes.vectors import vector_outline
from jcseg_jax.errors import InputError, abridged

Entry = dict[str, Any]
_OUTLINES = {"points", "vertices", "radiusX"}
_AREAS = {"rle", "imageDataURL", "height", *_OUTLINES}


class _Annotation(NamedTuple):
    rank: tuple[float, ...]  # the highest of an image's is used
    regions: list[Entry]


def load(settings: DataSettings, cache: Path) -> Dataset:
    return load_catalogues(settings, parse)


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_catalogues(inventory, "labelstudio", parse)


def parse(path: Path, encoding: str | None) -> Catalogue:
    content, catalogue = read_json(path, encoding), Catalogue([], {})
    versions: dict[str, list[_Annotation]] = defaultdict(list)
    with parsing(path, "Label Studio JSON"):
        for place, task in enumerate(content if isinstance(content, list) else [content]):
            if isinstance(task.get("data"), dict):
                versions[_image_name(task["data"])] += _annotations(task, place)
            else:
                versions[_image_name(task)] += _minimal_annotation(task, place)
        for name, own in versions.items():
            if own:
                regions = max(own, key=lambda one: one.rank).regions
                catalogue.drawings[name] = _drawing(f"{path} ({name})", regions)
    if unlabelled := [name for name, own in versions.items() if not own]:
        catalogue.notes.append(
            f"{path}: tasks with no annotation are left out: {abridged(unlabelled)}."
        )
    if repeated := [name for name, own in versions.items() if len(own) > 1]:
        catalogue.notes.append(
            f"{path}: of several annotations, the ground truth or else the latest is used: "
            f"{abridged(repeated)}."
        )
    return catalogue


def _image_name(data: Entry) -> str:
    """From an upload's path, a storage's address or a local file's `?d=`. Nothing is fetched."""
    for value in (data.get("image"), *data.values()):
        if isinstance(value, str):
            address = urlsplit(value)
            local = parse_qs(address.query.replace("+", "%2B")).get("d", [""])[0]
            for name in (local, unquote(address.path), value):
                if name.lower().endswith(IMAGE_TYPES):
                    return tidy(name).replace("\\", "/").lstrip("/")
    raise ValueError("a task names no image")


def _annotations(task: Entry, place: int) -> list[_Annotation]:
    """Those that were submitted."""
    return [
        _Annotation(_rank(one, one.get("id"), place, order), _regions(one["result"] or []))
        for order, one in enumerate(task.get("annotations") or task.get("completions") or ())
        if not (one.get("was_cancelled") or one.get("skipped"))
    ]


def _minimal_annotation(row: Entry, place: int) -> list[_Annotation]:
    """JSON-MIN has a row for each annotation, and a task's newest comes first."""
    lists = [value for value in row.values() if isinstance(value, list)]
    regions = [one for own in lists for one in own if isinstance(one, dict)]
    number = row.get("annotation_id")
    return [_Annotation(_rank(row, number, -place), regions)] if regions or number else []


def _rank(annotation: Entry, number: Any, *order: int) -> tuple[float, ...]:
    created = _time(annotation.get("created_at"))
    changed = _time(annotation.get("updated_at")) or created
    number = int(number) if str(number).isdecimal() else 0
    return bool(annotation.get("ground_truth")), changed, created, number, *order


def _time(value: Any) -> float:
    """In seconds, as old versions write it; 0 if it is unknown."""
    if isinstance(value, int | float):
        return value
    try:
        time = datetime.fromisoformat(str(value))
    except ValueError:
        return 0
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _regions(results: list[Entry]) -> list[Entry]:
    """A region's outline and its label may be two results with one id."""
    regions: dict[object, Entry] = {}
    for place, result in enumerate(results):
        fields = result | (result.get("value") or {})
        key = result.get("id") or place
        key = place if regions.get(key, {}).get("type") == result.get("type") else key
        regions[key] = regions.get(key, {}) | fields
    return list(regions.values())


def _drawing(source: str, regions: list[Entry]) -> Drawing:
    if len({region.get("to_name") for region in regions if _AREAS & set(region)} - {None}) > 1:
        raise InputError(f"{source}: has regions on several images. Give each image its own task.")
    sized = next((region for region in regions if "original_width" in region), {})
    size = sized.get("original_height"), sized.get("original_width")
    return make_drawing(source, regions, _shape, *size)


def _shape(region: Entry) -> Shape:
    if not _AREAS & set(region):
        raise ValueError(f"'{region.get('type')}' has no area")
    if "vertices" in region and not region.get("closed", True):
        raise ValueError("a vector that is not closed has no area")
    names = next(
        (value for key, value in region.items() if key.endswith("labels") and value), [None]
    )
    label = label_text(names[0] if isinstance(names, list) else names)
    if "rle" in region:
        return Shape(label, partial(brush, region["rle"]))
    if "imageDataURL" in region:
        return Shape(label, partial(_bitmask, region["imageDataURL"]))
    return Shape(label, partial(_outline, region), is_box=not _OUTLINES & set(region))


def _bitmask(address: str, size: Size) -> Spans:
    mask = png_mask(address)
    if mask.shape != size:
        raise ValueError("its bitmask does not have the image's size")
    return spans.stencil(mask, 0, 0, size)


def _outline(region: Entry, size: Size) -> Spans:
    """Lengths are percentages of the image's sides. Boxes and ellipses turn about (x, y)."""
    percent = np.array(size[::-1]) / 100
    if "points" in region:
        return spans.polygon(spans.as_points(region["points"]) * percent, size)
    if "vertices" in region:
        return spans.polygon(vector_outline(region["vertices"]) * percent, size)
    x, y = float(region["x"]), float(region["y"])
    if "radiusX" in region:
        points = spans.ellipse(x, y, float(region["radiusX"]), float(region["radiusY"]))
    else:
        points = spans.box(x, y, region["width"], region["height"])
    rotation = float(region.get("rotation") or 0)
    return spans.polygon(spans.turned(points * percent, rotation, (x, y) * percent), size)
