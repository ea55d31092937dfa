"""A LabelMe file: the shapes of one image, and where that image is."""

import base64
import math
import os
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.files import IMAGE_TYPES, real_path, tidy
from jcseg_jax.data.shapes import spans, stamp
from jcseg_jax.data.shapes.bitmaps import png_mask
from jcseg_jax.data.shapes.drawing import Drawing, Shape, label_text, make_drawing
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

_LINE_WIDTH = 10  # LabelMe's own, for lines and points
_POLYGONS = ("polygon", "oriented_rectangle", "rotation")


class Sheet(NamedTuple):
    drawing: Drawing
    stem: str = ""  # of its imagePath
    photo: Path | None = None  # where its imagePath leads, if there is such a file
    holds_image: bool = False
    is_uncorrected: bool = False  # a prediction, as it was written
    may_be_uncorrected: bool = False


def read_sheet(path: Path, encoding: str | None) -> Sheet:
    """A broken file has a drawing with an error, as it is a problem only if an image needs it."""
    try:
        content = read_json(path, encoding)
        with parsing(path, "LabelMe JSON"):
            size = content.get("imageHeight"), content.get("imageWidth")
            stated = PureWindowsPath(content.get("imagePath") or "")
            return Sheet(
                make_drawing(path, content["shapes"], _shape, *size),
                tidy(stated.stem),
                _photo(path.parent, stated),
                bool(content.get("imageData")),
                stamp.is_uncorrected(content),
                stamp.may_be_uncorrected(content),
            )
    except InputError as error:
        return Sheet(Drawing(str(path), [], [], error=str(error)))


def embedded_image(path: Path, encoding: str | None) -> bytes:
    return base64.b64decode(read_json(path, encoding)["imageData"].rpartition(",")[2])


def _photo(folder: Path, stated: PureWindowsPath) -> Path | None:
    # A file is not to make us call another machine, as `\\host\share` would on Windows.
    if stated.suffix.lower() not in IMAGE_TYPES or stated.drive.startswith("\\"):
        return None
    # `..` out of a linked folder may mean the parent of the link, or of its target.
    paths = (os.path.normpath(own / stated.as_posix()) for own in (folder, real_path(folder)))
    return next((Path(path) for path in paths if os.path.isfile(path)), None)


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
    return spans.stencil(png_mask(encoded), int(corner[0]), int(corner[1]), size)
