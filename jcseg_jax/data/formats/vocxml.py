"""PASCAL VOC's boxes: an XML file for each image, as LabelImg, CVAT and Roboflow write it too."""

import math
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.documents import format_of, parsing, read_xml
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.pairing.matching import match_labels, named_after_images
from jcseg_jax.data.pairing.selection import SplitReader
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.boxes import turned_box
from jcseg_jax.data.shapes.drawing import (
    IGNORE,
    Drawing,
    DrawnExamples,
    Shape,
    label_text,
    load_drawings,
    make_drawing,
)
from jcseg_jax.errors import InputError


def load(settings: DataSettings, cache: Path) -> Dataset:
    parts = settings.splits()
    parts = {n: p.changed(labels=p.labels or p.images) for n, p in parts.items()}
    folders = (settings.folder / (part.labels or "") for part in parts.values())
    files = dict.fromkeys(path for folder in folders for path in find_files(folder, (".xml",)))
    drawings = {path: _read(path, settings.encoding) for path in files}
    settings = settings.changed(**parts)
    return load_drawings(settings, drawings.values(), partial(_pair, drawings))


def _pair(drawings: dict[Path, Drawing], split: SplitReader) -> DrawnExamples:
    """By the files' names, since their `<filename>` is often that of an earlier copy."""
    images = find_files(split.images, IMAGE_TYPES)
    files = [path for path in find_files(split.labels, (".xml",)) if format_of(path) != "cvat"]
    names = named_after_images(split, files, images)
    pairs = match_labels(split, split.select(images), names)
    return [(example, drawings[path] if path else None) for example, path in pairs]


def _read(path: Path, encoding: str | None) -> Drawing:
    """A broken file has a drawing with an error, as it is a problem only if an image needs it."""
    try:
        root = read_xml(path, encoding)
        with parsing(path, "PASCAL VOC XML"):
            if root.tag != "annotation":
                raise ValueError(f"its root is <{root.tag}>, and not <annotation>")
            size = (root.findtext(f"size/{side}", "").strip() for side in ("height", "width"))
            shape = partial(_shape, _origins(root))
            # An object's parts, such as a person's hands, lie deeper.
            return make_drawing(path, root.iterfind("object"), shape, size)
    except InputError as error:
        return Drawing(str(path), error=str(error))


def _origins(root: Element) -> tuple[int, int]:
    """What to take from a box's lower and upper ends, so that they run along pixels' edges."""
    if "roboflow" in root.findtext("source/database", ""):
        return 1, 1
    # VOC counts pixels from 1, and includes both ends. CVAT and others write plain coordinates.
    return (0, 0) if "." in root.findtext("object/bndbox/xmin", "") else (1, 0)


def _shape(origins: tuple[int, int], element: Element) -> Shape:
    label = label_text(element.findtext("name"))
    if element.findtext("difficult", "").strip().casefold() in ("1", "true"):
        label = IGNORE  # VOC counts these neither as found nor as missed.
    if element.find("polygon/x3") is not None:  # Roboflow's x1, y1, x2, ...
        count = len(element.findall("polygon/*")) // 2
        names = [f"{axis}{number + 1}" for number in range(count) for axis in "xy"]
        points = spans.as_points(_numbers(element, "polygon", *names))
        return Shape(label, partial(spans.polygon, points))
    if element.find("robndbox") is not None:  # roLabelImg's
        x, y, width, height, angle = _numbers(element, "robndbox", "cx", "cy", "w", "h", "angle")
        ends = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        points = turned_box(*ends, math.degrees(angle))
    else:
        corners = spans.as_points(_numbers(element, "bndbox", "xmin", "ymin", "xmax", "ymax"))
        rotation = element.findtext("attributes/attribute[name='rotation']/value") or 0  # CVAT's
        (left, top), (right, bottom) = corners.min(0) - origins[0], corners.max(0) - origins[1]
        points = turned_box(left, top, right, bottom, float(rotation))
    return Shape(label, partial(spans.polygon, points), is_box=True)


def _numbers(element: Element, parent: str, *names: str) -> list[float]:
    if lacking := [name for name in names if not element.findtext(f"{parent}/{name}")]:
        raise ValueError(f"its <{parent}> has no <{lacking[0]}>")
    return [float(element.findtext(f"{parent}/{name}", "").replace(",", ".")) for name in names]
