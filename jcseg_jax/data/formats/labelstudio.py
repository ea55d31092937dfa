"""Label Studio's JSON and JSON-MIN exports: a list of tasks, each an image with its regions."""

from functools import partial
from pathlib import Path
from typing import Any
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
from jcseg_jax.data.shapes.brush import brush
from jcseg_jax.data.shapes.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.shapes.drawing import Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import abridged

Entry = dict[str, Any]


def load(settings: DataSettings, cache: Path) -> Dataset:
    return load_catalogues(settings, parse)


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_catalogues(inventory, "labelstudio", parse)


def parse(path: Path, encoding: str | None) -> Catalogue:
    content, catalogue = read_json(path, encoding), Catalogue([], {})
    unlabelled, repeated = [], []
    with parsing(path, "Label Studio JSON"):
        for task in content if isinstance(content, list) else [content]:
            name, versions = _image_name(task.get("data", task)), _annotations(task)
            if not versions:
                unlabelled.append(name)
                continue
            if len(versions) > 1 or name in catalogue.drawings:
                repeated.append(name)
            regions = versions[-1]
            sized = next((region for region in regions if "original_width" in region), {})
            size = sized.get("original_height"), sized.get("original_width")
            catalogue.drawings[name] = make_drawing(f"{path} ({name})", regions, _shape, *size)
    if unlabelled:
        catalogue.notes.append(
            f"{path}: tasks with no annotation are left out: {abridged(unlabelled)}."
        )
    if repeated:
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


def _annotations(task: Entry) -> list[list[Entry]]:
    """The regions of each annotation that was submitted, with the one to use last."""
    if "data" not in task:
        lists = [value for value in task.values() if isinstance(value, list)]
        regions = [one for own in lists for one in own if isinstance(one, dict)]
        return [regions] if regions or task.get("annotation_id") else []
    submitted = sorted(
        (
            one
            for one in task.get("annotations") or task.get("completions") or ()
            if not one.get("was_cancelled")
        ),
        key=lambda one: (bool(one.get("ground_truth")), str(one.get("updated_at") or "")),
    )
    return [_regions(annotation["result"] or []) for annotation in submitted]


def _regions(results: list[Entry]) -> list[Entry]:
    """A region's outline and its label may be two results with one id."""
    regions: dict[object, Entry] = {}
    for place, result in enumerate(results):
        fields = result | (result.get("value") or {})
        key = result.get("id") or place
        key = place if regions.get(key, {}).get("type") == result.get("type") else key
        regions[key] = regions.get(key, {}) | fields
    return list(regions.values())


def _shape(region: Entry) -> Shape:
    if not {"rle", "points", "radiusX", "height"} & set(region):
        raise ValueError(f"'{region.get('type')}' has no area")
    names = next(
        (value for key, value in region.items() if key.endswith("labels") and value), [None]
    )
    label = label_text(names[0] if isinstance(names, list) else names)
    if "rle" in region:
        return Shape(label, partial(brush, region["rle"]))
    return Shape(label, partial(_outline, region), is_box=not {"points", "radiusX"} & set(region))


def _outline(region: Entry, size: Size) -> Spans:
    """Lengths are percentages of the image's sides. Boxes and ellipses turn about (x, y)."""
    percent = np.array(size[::-1]) / 100
    if "points" in region:
        return spans.polygon(spans.as_points(region["points"]) * percent, size)
    x, y = float(region["x"]), float(region["y"])
    if "radiusX" in region:
        points = spans.ellipse(x, y, float(region["radiusX"]), float(region["radiusY"]))
    else:
        points = spans.box(x, y, region["width"], region["height"])
    rotation = float(region.get("rotation") or 0)
    return spans.polygon(spans.turned(points * percent, rotation, (x, y) * percent), size)
