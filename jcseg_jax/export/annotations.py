"""Labels as polygons, in LabelMe's files and in YOLO's."""

import base64
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import ExifTags

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.files import real_path
from jcseg_jax.data.formats.labelme import STAMP, VERSION, checksum
from jcseg_jax.data.images import encoded
from jcseg_jax.data.rasters.decoding import open_picture
from jcseg_jax.export.outlines import polygons


def labelme_file(
    labels: np.ndarray,
    classes: Sequence[str],
    image: np.ndarray,
    source: Path,
    folder: Path,
    numbers: np.ndarray | None = None,
) -> dict[str, Any]:
    """It holds the picture, so it can be moved, and LabelMe shows what the model saw."""
    shapes = [
        {
            "label": classes[label],
            "points": points.round(2).tolist(),
            "group_id": None,
            "shape_type": "polygon",
            "flags": {},
        }
        for label, points in polygons(labels, background_of(classes), numbers, layered=True)
    ]
    content = {
        "version": VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": _relative(source, folder),
        "imageData": base64.b64encode(_embedded(image, source)).decode(),
        "imageHeight": labels.shape[0],
        "imageWidth": labels.shape[1],
    }
    return content | {STAMP: checksum(content)}


def _relative(source: Path, folder: Path) -> str:
    try:
        path = os.path.relpath(source, folder)
        # Out of a linked folder, `..` leads to the parent of its target.
        if real_path(folder / path) != real_path(source):
            path = os.path.relpath(real_path(source.parent) / source.name, real_path(folder))
        return Path(path).as_posix()
    except ValueError:  # They are on different drives.
        return str(source.absolute())


def _embedded(image: np.ndarray, source: Path) -> bytes:
    """A photo stays the JPEG that it is, which is far smaller."""
    content = source.read_bytes()
    if content.startswith(b"\xff\xd8"):
        photo = open_picture(io.BytesIO(content), source)
        upright = photo.getexif().get(ExifTags.Base.Orientation, 1) == 1
        if upright and np.array_equal(np.asarray(photo.convert("RGB")), image):
            return content
    return encoded(image, "png", compress_level=3)


def yolo_file(labels: np.ndarray, classes: Sequence[str], numbers: np.ndarray | None) -> bytes:
    """Classes count from 0 without the background, and corners are shares of the sides."""
    places = {label: place for place, label in enumerate(_listed(classes))}
    rows = (
        [places[label], *(f"{share:.6f}" for share in (points / labels.shape[::-1]).ravel())]
        for label, points in polygons(labels, background_of(classes), numbers)
    )
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def names_file(classes: Sequence[str]) -> bytes:
    names = dict(enumerate(classes[label] for label in _listed(classes)))
    return yaml.safe_dump({"nc": len(names), "names": names}, sort_keys=False).encode()


def _listed(classes: Sequence[str]) -> list[int]:
    return [label for label in range(len(classes)) if label != background_of(classes)]
