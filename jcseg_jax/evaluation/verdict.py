"""A split's figures in plain words: how good the model is, and what to fix first."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.errors import counted

_WEAK_IOU, _NAMED, _NOTABLE_BIAS, _NOTABLE_GAIN = 0.6, 3, 0.15, 0.01


class Mistake(NamedTuple):
    true: str
    predicted: str
    share: float  # of the true class's pixels

    def __str__(self) -> str:
        return f"{self.true} taken for {self.predicted}"


def mistakes(confusion: np.ndarray, classes: Sequence[str]) -> dict[str, Mistake]:
    """The commonest for each class that has any, and those of the most pixels first."""
    wrong = confusion * (1 - np.eye(len(classes), dtype=np.int64))
    most, rivals = wrong.max(axis=1), wrong.argmax(axis=1)
    return {
        classes[row]: Mistake(classes[row], classes[rivals[row]], most[row] / confusion[row].sum())
        for row in np.argsort(-most, kind="stable")
        if most[row]
    }


def headline(metrics: dict[str, Any], images: int, objects: dict[str, float] | None) -> str:
    tested = f"On {counted(images, 'test image')}"
    if "mean_iou" not in metrics:
        return (
            f"{tested}, the model finds {metrics['recall']:.0%} of an average class's tags, and "
            f"{metrics['precision']:.0%} of the classes that it finds are tagged. The images have "
            "no masks, so this says nothing of the outlines."
        )
    words = (
        f"{tested}, the model labels {metrics['pixel_accuracy']:.1%} of the pixels right. For an "
        f"average class, the predicted and the true area overlap by {metrics['mean_iou']:.1%}, "
        "which is the mean IoU."
    )
    return f"{words} {about_objects(objects)}" if objects else words


def about_objects(objects: dict[str, float]) -> str:
    return (
        f"Objects have an F1 of {100 * objects['f1']:.1f} at an IoU of 0.5, and an "
        f"image's count is off by {objects['count_error']:.1%} on average."
    )


def advice(
    metrics: dict[str, Any],
    confusion: np.ndarray,
    classes: Sequence[str],
    by_area: dict[str, Any] | None = None,
) -> list[str]:
    """`by_area` are the metrics under the calibration `area`, if the model has it."""
    rows, commonest, points = metrics["per_class"], mistakes(confusion, classes), []
    ranked = sorted(rows, key=lambda name: rows[name]["iou"])
    weak = [name for name in ranked if rows[name]["iou"] < _WEAK_IOU][:_NAMED] or ranked[:1]
    for name in weak:
        row, index = rows[name], classes.index(name)
        start = f"“{name}” has an IoU of {row['iou']:.0%}."
        if row["precision"] < row["accuracy"]:
            others = np.delete(np.arange(len(classes)), index)
            other = classes[int(others[confusion[others, index].argmax()])]
            points.append(
                f"{start} Only {row['precision']:.0%} of what is called so is right, and most of "
                f"the rest is “{other}”. Label more “{other}” that looks like it."
            )
        elif mistake := commonest.get(name):
            points.append(
                f"{start} The model takes {mistake.share:.0%} of it for “{mistake.predicted}”. "
                "Label more of it, best where the two meet."
            )
    return points + _about_areas(metrics, by_area) if "area_error" in metrics else points


def _about_areas(metrics: dict[str, Any], by_area: dict[str, Any] | None) -> list[str]:
    biases = {name: row["area_bias"] for name, row in metrics["per_class"].items()}
    biased = sorted(biases, key=lambda name: -abs(biases[name]))[:_NAMED]
    if not (biased := [name for name in biased if abs(biases[name]) > _NOTABLE_BIAS]):
        return []
    listed = ", ".join(f"“{name}” by {biases[name]:+.0%}" for name in biased)
    point = f"Measured areas would be off: {listed}."
    if by_area and by_area["area_error"] < metrics["area_error"] - _NOTABLE_GAIN:
        point += (
            f" Try --calibration area, which lowers the area error here from "
            f"{metrics['area_error']:.0%} to {by_area['area_error']:.0%}."
        )
    return [point]
