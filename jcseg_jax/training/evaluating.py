"""Measures a model on a split, and writes the report."""

import io
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.propagation import best_class
from jcseg_jax.calibration.search.assembly import ImageScores
from jcseg_jax.data.images import resize_labels, shrink_image
from jcseg_jax.evaluation import metrics
from jcseg_jax.evaluation.report import Shown, render_report
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.training.region_split import RegionSplit
from jcseg_jax.training.regions import RegionImage
from jcseg_jax.training.run import Run

_SHOWN = 4
_SHOWN_SIDE = 320


def evaluate(
    run: Run, model: Segmenter, split: RegionSplit, title: str, notes: list[str]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The metrics of each calibration, and the contents of the report's files."""
    rows, devices, classes = split.rows(model._svms), run.devices, model.classes
    tags_only = rows[0].pixels is None
    counts = {
        name: np.array([image.confusion(one.a, one.b) for image in rows])
        for name, one in model.calibrations.items()
    }
    results = {
        name: metrics.summarise(devices.gather(own), classes, tags_only)
        for name, own in counts.items()
    }
    confusion = None if tags_only else devices.total(_confusion(rows, model))
    quality = _quality(counts["joint"], tags_only)
    # An image of one class is too easy to be worth showing.
    varied = (counts["joint"][:, 2] > 0).sum(axis=1)
    candidates = np.flatnonzero(varied >= min(2, varied.max()))
    order = candidates[np.argsort(-quality[candidates], kind="stable")]
    best, worst = (
        [_show(model, split.items[i], rows[i], quality[i]) for i in indices]
        for indices in (order[:_SHOWN], order[_SHOWN:][::-1][:_SHOWN])
    )
    gallery = {"Best images": best, "Worst images": worst}
    losses = model.calibrations["joint"].losses
    page = render_report(title, classes, results, confusion, losses, gallery, notes)
    return results, {
        "report.html": page.encode("utf-8", "backslashreplace"),
        "examples.png": _sheet(best + worst, len(classes)),
    }


def _confusion(rows: list[ImageScores], model: Segmenter) -> np.ndarray:
    joint = model.calibrations["joint"]
    by_prediction = np.zeros((len(model.classes),) * 2, np.int64)
    for image in rows:
        np.add.at(by_prediction, best_class(image.scores, joint.a, joint.b), image.pixels)  # type: ignore[arg-type]
    return by_prediction.T


def _quality(by_image: np.ndarray, tags_only: bool) -> np.ndarray:
    if tags_only:
        hits, false_alarms, truth = by_image.sum(axis=2).T
        return hits / np.maximum(truth + false_alarms, 1)
    return overall(by_image, tags=False)["mean_iou"]


def _show(model: Segmenter, item: RegionImage, rows: ImageScores, quality: float) -> Shown:
    photo, labels = shrink_image(item.image(), _SHOWN_SIDE), item.labels()
    superpixels = resize_labels(item.forest().superpixels, photo.shape)
    plain, joint = (model.calibrations[name] for name in ("uncalibrated", "joint"))
    return Shown(
        name=item.checked.example.name,
        score=float(quality),
        photo=photo,
        truth=None if labels is None else resize_labels(labels, photo.shape),
        tags=[
            name for name, tagged in zip(model.classes, item.checked.tags, strict=True) if tagged
        ],
        uncalibrated=best_class(rows.scores, plain.a, plain.b)[superpixels],
        joint=best_class(rows.scores, joint.a, joint.b)[superpixels],
    )


def _sheet(gallery: list[Shown], classes: int) -> bytes:
    """The report's pictures in one file: photo, truth, uncalibrated and joint in each row."""
    height, width = np.max([shown.photo.shape[:2] for shown in gallery], axis=0) + 4
    sheet = Image.new("RGB", (4 * width, len(gallery) * height), "white")
    for row, shown in enumerate(gallery):
        for column, panel in enumerate(shown.panels(classes)):
            if panel is not None:
                sheet.paste(Image.fromarray(panel), (column * width + 2, row * height + 2))
    file = io.BytesIO()
    sheet.save(file, "png")
    return file.getvalue()
