"""Labels as YOLO's text files of polygons, with the `data.yaml` that names their classes."""

from collections.abc import Sequence

import numpy as np
import yaml

from jcseg_jax.data.classes import background_of
from jcseg_jax.export.outlines import polygons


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
