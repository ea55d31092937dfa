"""Label Studio's JSON and JSON-MIN exports: a list of tasks, each an image with its regions."""

import io
from collections import defaultdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np

from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import IMAGE_TYPES, tidy
from jcseg_jax.data.formats.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import Drawing, Shape, label_text, make_drawing, png_mask
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError, abridged

Entry = dict[str, Any]
_OUTLINES = {"points", "vertices", "radiusX"}
_AREAS = {"rle", "imageDataURL", "height", *_OUTLINES}
_HANDLE = 0.3  # how far along a curve the editor puts the control point that a corner lacks


class _Annotation(NamedTuple):
    rank: tuple[float, ...]  # the highest of an image's is used
    regions: list[Entry]


def parse(path: Path, encoding: str | None) -> Catalogue:
    content, catalogue = read_json(path, encoding), Catalogue()
    versions: dict[str, list[_Annotation]] = defaultdict(list)
    with parsing(path, "Label Studio JSON"):
        for place, task in enumerate(content if isinstance(content, list) else [content]):
            if isinstance(task.get("data"), dict):
                versions[_image_name(task["data"])] += _submitted_annotations(task, place)
            else:
                versions[_image_name(task)] += _minimal_annotation(task, place)
        for name in filter(versions.get, versions):
            best = max(versions[name], key=lambda annotation: annotation.rank)
            catalogue.drawings[name] = _drawing(f"{path} ({name})", best.regions)
    if names := abridged(name for name in versions if not versions[name]):
        catalogue.notes.append(f"{path}: tasks with no annotation are left out: {names}.")
    if names := abridged(name for name in versions if len(versions[name]) > 1):
        catalogue.notes.append(
            f"{path}: of several annotations, the ground truth or else the latest is used: {names}."
        )
    return catalogue


load = partial(load_catalogues, parse)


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


def _submitted_annotations(task: Entry, place: int) -> list[_Annotation]:
    return [
        _Annotation(_rank(entry, entry.get("id"), place, order), _regions(entry["result"] or []))
        for order, entry in enumerate(task.get("annotations") or task.get("completions") or ())
        if not (entry.get("was_cancelled") or entry.get("skipped"))
    ]


def _minimal_annotation(row: Entry, place: int) -> list[_Annotation]:
    """JSON-MIN has a row for each annotation, and a task's newest comes first."""
    lists = [value for value in row.values() if isinstance(value, list)]
    regions = [item for items in lists for item in items if isinstance(item, dict)]
    number = row.get("annotation_id")
    return [_Annotation(_rank(row, number, -place), regions)] if regions or number else []


def _rank(annotation: Entry, number: Any, *order: int) -> tuple[float, ...]:
    created = _time(annotation.get("created_at"))
    changed = _time(annotation.get("updated_at")) or created
    number = int(number) if str(number).isdecimal() else 0
    return bool(annotation.get("ground_truth")), changed, created, number, *order


def _time(value: Any) -> float:
    """In seconds, as old versions write it; 0 if it is unknown."""
    try:
        time = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        return value if isinstance(value, int | float) else 0
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _regions(results: list[Entry]) -> list[Entry]:
    """A region's outline and its label may be two results with one id."""
    regions: dict[object, Entry] = {}
    for place, result in enumerate(results):
        key = result.get("id") or place
        key = place if regions.get(key, {}).get("type") == result.get("type") else key
        regions[key] = regions.get(key, {}) | result | (result.get("value") or {})
    return list(regions.values())


def _drawing(source: str, regions: list[Entry]) -> Drawing:
    if len({region.get("to_name") for region in regions if _AREAS & set(region)} - {None}) > 1:
        raise InputError(f"{source}: has regions on several images. Give each image its own task.")
    sized = next((region for region in regions if "original_width" in region), {})
    size = sized.get("original_height"), sized.get("original_width")
    return make_drawing(source, regions, _shape, size)


def _shape(region: Entry) -> Shape:
    if not _AREAS & set(region):
        raise ValueError(f"'{region.get('type')}' has no area")
    if "vertices" in region and not region.get("closed", True):
        raise ValueError("a vector that is not closed has no area")
    names = next((value for key, value in region.items() if key.endswith("labels") and value), None)
    label = label_text(names[0] if isinstance(names, list) else names)
    if "rle" in region:
        return Shape(label, partial(_brush, region["rle"]))
    if "imageDataURL" in region:
        return Shape(label, partial(_bitmask, region["imageDataURL"]))
    return Shape(label, partial(_outline, region), is_box=not _OUTLINES & set(region))


def _bitmask(address: str, size: Size) -> Spans:
    if (mask := png_mask(address)).shape != size:
        raise ValueError("its bitmask does not have the image's size")
    return spans.stencil(mask, 0, 0, size)


def _brush(data: list[int], size: Size) -> Spans:
    """The pixels that are not fully transparent in an RGBA image, run-length coded in bits."""
    bits = io.BytesIO((np.unpackbits(np.array(data, np.uint8)) + ord("0")).tobytes())

    def number(width: int) -> int:
        if len(digits := bits.read(width)) < width:
            raise ValueError("its brush stroke is cut short")
        return int(digits, 2)

    if (values := number(32)) != 4 * size[0] * size[1]:
        raise ValueError("its brush stroke does not have the image's size")
    width = number(5) + 1
    length_widths = [number(4) + 1 for _ in range(4)]
    start, painted = 0, []
    while start < values:
        repeats = number(1)
        end = min(values, start + 1 + number(length_widths[number(2)]))
        # Alpha is every fourth value.
        if not repeats:
            alphas = (at for at in range(start, end) if number(width) and at % 4 == 3)
            painted += [(at // 4, at // 4 + 1) for at in alphas]
        elif number(width):
            painted.append((start // 4, end // 4))
        start = end
    return Spans(*np.array(painted, np.int64).reshape(-1, 2).T)


def _outline(region: Entry, size: Size) -> Spans:
    """Lengths are percentages of the image's sides. Boxes and ellipses turn about (x, y)."""
    percent = np.array(size[::-1]) / 100
    if "points" in region:
        return spans.polygon(spans.as_points(region["points"]) * percent, size)
    if "vertices" in region:
        ring = _linked(region["vertices"])
        return spans.polygon(np.vstack([*map(_curve, ring, ring[1:] + ring[:1])]) * percent, size)
    x, y = _place(region)
    if "radiusX" in region:
        points = spans.ellipse(x, y, float(region["radiusX"]), float(region["radiusY"]))
    else:
        points = spans.box(x, y, region["width"], region["height"])
    rotation = float(region.get("rotation") or 0)
    return spans.polygon(spans.turned(points * percent, rotation, (x, y) * percent), size)


def _linked(vertices: list[Entry]) -> list[Entry]:
    """A vertex that was inserted later need not be listed between its neighbours."""
    after = {vertex.get("prevPointId"): vertex for vertex in vertices}
    if not any(after):
        return vertices
    ring = [after.get(None, vertices[0])]
    while len(ring) < len(vertices) and ring[-1]["id"] in after:
        ring.append(after[ring[-1]["id"]])
    if len({vertex["id"] for vertex in ring}) < len(vertices):
        raise ValueError("its vertices are not one path")
    return ring


def _curve(start: Entry, end: Entry) -> np.ndarray:
    """Points on the line or Bézier curve between two vertices, without its end."""
    first, last = _place(start), _place(end)
    leaving = start.get("isBezier") and start.get("controlPoint2")
    arriving = end.get("isBezier") and end.get("controlPoint1")
    if not (leaving or arriving):
        return first
    second = _place(leaving) if leaving else first + _HANDLE * (last - first)
    third = _place(arriving) if arriving else last - _HANDLE * (last - first)
    steps, powers = np.linspace(0, 1, 32, endpoint=False)[:, None], np.arange(4)
    weights = steps**powers * (1 - steps) ** (3 - powers) * [1, 3, 3, 1]
    return weights @ np.array([first, second, third, last])


def _place(point: Entry) -> np.ndarray:
    return spans.as_points([point["x"], point["y"]])[0]
