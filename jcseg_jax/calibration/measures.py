"""Metrics from counts of shape (..., 3, classes): hits, false alarms and truth.

Void pixels are in no count. A class with no truth is left out of every mean.
"""

import numpy as np

PIXEL_METRICS = ("class_accuracy", "pixel_accuracy", "mean_iou")
TAG_METRICS = ("precision", "recall")
TITLES = {
    "class_accuracy": "class accuracy",
    "pixel_accuracy": "pixel accuracy",
    "mean_iou": "mean IoU",
    "area_error": "area error",
    "precision": "tag precision",
    "recall": "tag recall",
}


def per_class(counts: np.ndarray, tags: bool) -> dict[str, np.ndarray]:
    hits, false_alarms, truth = np.moveaxis(counts, -2, 0)
    if tags:
        return {"precision": _ratio(hits, hits + false_alarms), "recall": _ratio(hits, truth)}
    return {"accuracy": _ratio(hits, truth), "iou": _ratio(hits, truth + false_alarms)}


def overall(counts: np.ndarray, tags: bool) -> dict[str, np.ndarray]:
    hits, _, truth = np.moveaxis(counts, -2, 0)
    means = {
        name: _ratio((values * (truth > 0)).sum(axis=-1), (truth > 0).sum(axis=-1))
        for name, values in per_class(counts, tags).items()
    }
    if tags:
        return means
    pixel_accuracy = _ratio(hits.sum(axis=-1), truth.sum(axis=-1))
    return dict(zip(PIXEL_METRICS, (means["accuracy"], pixel_accuracy, means["iou"]), strict=True))


def mean_dice(counts: np.ndarray) -> np.ndarray:
    hits, false_alarms, truth = np.moveaxis(counts, -2, 0)
    each = _ratio(2 * hits, hits + false_alarms + truth)
    return _ratio(each.sum(axis=-1), (truth > 0).sum(axis=-1))


def area_error(counts: np.ndarray) -> np.ndarray:
    """The mean over the classes of the predicted area's relative error."""
    hits, false_alarms, truth = np.moveaxis(counts, -2, 0)
    each = _ratio(np.abs(hits + false_alarms - truth), truth) * (truth > 0)
    return _ratio(each.sum(axis=-1), (truth > 0).sum(axis=-1))


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole, 1)
