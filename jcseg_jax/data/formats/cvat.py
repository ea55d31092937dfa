"""CVAT for images 1.1: one XML file with the shapes of a task or a project."""

from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from jcseg_jax.data.documents import parsing, read_xml
from jcseg_jax.data.files import tidy
from jcseg_jax.data.formats.catalogue import Catalogue, load_catalogues
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

_WITHOUT_AREA = ("tag", "points", "polyline", "skeleton", "cuboid")


def parse(path: Path, encoding: str | None) -> Catalogue:
    root = read_xml(path, encoding)
    if root.find("track") is not None:
        raise InputError(f"{path}: holds video tracks. Export it as 'CVAT for images'.")
    with parsing(path, "CVAT XML"):
        if root.tag != "annotations":
            raise ValueError(f"its root is <{root.tag}>, and not <annotations>")
        labels = [
            label_text(label.findtext("name"))
            for label in root.iterfind("meta/*/labels/label")
            if label.findtext("type") not in _WITHOUT_AREA
        ]
        catalogue = Catalogue(labels)
        for image in root.iterfind("image"):
            name = tidy(image.attrib["name"]).replace("\\", "/")
            if subset := image.get("subset"):
                catalogue.subsets.add(subset)
                name = f"{subset}/{name}"
            if name in catalogue.drawings:
                raise InputError(f"{path}: has two images named '{name}'. Rename one.")
            size = image.get("height"), image.get("width")
            catalogue.drawings[name] = make_drawing(f"{path} ({name})", image, _shape, size)
    return catalogue


load = partial(load_catalogues, parse)


def _shape(element: Element) -> Shape:
    kind, fields = element.tag, element.attrib
    label, layer = label_text(fields.get("label")), int(fields.get("z_order", 0))
    if kind == "mask":
        return Shape(label, partial(_mask, fields), layer)
    if kind == "polygon":
        points = spans.as_points(fields["points"].replace(";", ",").split(","))
    elif kind == "box":
        left, top, right, bottom = (float(fields[key]) for key in ("xtl", "ytl", "xbr", "ybr"))
        points = spans.box(left, top, right - left, bottom - top)
    elif kind == "ellipse":
        points = spans.ellipse(*(float(fields[key]) for key in ("cx", "cy", "rx", "ry")))
    else:
        raise ValueError(f"<{kind}> has no area")
    if rotation := float(fields.get("rotation", 0)):
        points = spans.turned(points, rotation, points.mean(axis=0))
    return Shape(label, partial(spans.polygon, points), layer, is_box=kind == "box")


def _mask(fields: dict[str, str], size: Size) -> Spans:
    """The runs go along the rows of the mask's own box."""
    left, top, width, height = (int(fields[key]) for key in ("left", "top", "width", "height"))
    if height * width > 4 * size[0] * size[1]:
        raise ValueError("it is far larger than its image")
    mask = spans.alternating([*map(int, fields["rle"].split(","))], (height, width))
    return spans.stencil(mask, left, top, size)
