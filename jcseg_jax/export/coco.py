"""Labels as COCO JSON, with one run-length mask for each class or object of each image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.classes import background_of


class CocoImage(NamedTuple):
    name: str
    shape: tuple[int, ...]
    annotations: list[dict[str, Any]]


def coco_image(name: str, labels: np.ndarray, numbers: np.ndarray | None = None) -> CocoImage:
    """With the objects' `numbers`, each has a mask of its own."""
    owners = labels + 1 if numbers is None else numbers
    columns, height = owners.ravel("F"), len(labels)
    starts = np.append(0, np.flatnonzero(columns[1:] != columns[:-1]) + 1)
    stretches, annotations = np.stack([starts, np.append(starts[1:], labels.size)], axis=1), []
    for owner in np.setdiff1d(columns[starts], 0).tolist():
        spans = stretches[columns[starts] == owner]
        runs = np.diff(spans.ravel(), prepend=0, append=labels.size)
        (left, right), (tops, bottoms) = np.divmod((spans - (0, 1)).T, height)
        xs, label = (int(left[0]), int(right[-1])), int(labels[tops[0], left[0]])
        ys = (0, height - 1) if (left != right).any() else (int(tops.min()), int(bottoms.max()))
        counts = _pack_runs(np.trim_zeros(runs, "b").tolist())
        annotations.append(
            {
                "category_id": label + 1,
                "segmentation": {"size": list(labels.shape), "counts": counts},
                "area": int(runs[1::2].sum()),
                "bbox": [xs[0], ys[0], xs[-1] + 1 - xs[0], ys[-1] + 1 - ys[0]],
                # CVAT takes only these for masks.
                "iscrowd": 1,
            }
        )
    return CocoImage(name, labels.shape, annotations)


def coco_file(images: Sequence[CocoImage], classes: Sequence[str]) -> dict[str, Any]:
    """Without the background, since CVAT refuses a label that its task does not have."""
    numbered, blank = list(enumerate(images, 1)), background_of(classes) + 1
    annotations = [
        annotation | {"image_id": i}
        for i, image in numbered
        for annotation in image.annotations
        if annotation["category_id"] != blank
    ]
    return {
        "info": {"description": "Predicted by a jcseg-jax model"},
        "licenses": [],
        "categories": [
            {"id": i, "name": name, "supercategory": ""}
            for i, name in enumerate(classes, 1)
            if i != blank
        ],
        "images": [
            {"id": i, "file_name": image.name, "height": image.shape[0], "width": image.shape[1]}
            for i, image in numbered
        ],
        "annotations": [{"id": i} | entry for i, entry in enumerate(annotations, 1)],
    }


def _pack_runs(runs: list[int]) -> str:
    """The reverse of the reader's `_unpack_runs`."""
    codes = bytearray()
    for index, run in enumerate(runs):
        value, more = run - (runs[index - 2] if index > 2 else 0), True
        while more:
            group, value = value & 31, value >> 5
            more = value != (-1 if group & 16 else 0)
            codes.append(48 + group + 32 * more)
    return codes.decode()
