"""Draws a sample of the page's predictions, and turns its answers into figures and files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.upsampling import GridScores
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.errors import InputError, counted
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.predictor import RULED_OUT, Prediction
from jcseg_jax.paint.verifying import (
    SAMPLES,
    Looks,
    Verification,
    fingerprint,
    numbers_of_samples,
    sliders,
)
from jcseg_jax.paint.workspace import Snapshot
from jcseg_jax.sampling.estimate import Estimate
from jcseg_jax.sampling.folder import SampleFolder
from jcseg_jax.sampling.intervals import Interval
from jcseg_jax.sampling.pool import Patch
from jcseg_jax.sampling.report import Report
from jcseg_jax.sampling.sources import Patches, Population


class _Shown:
    """A `Source` of the predictions of one model, whatever is painted meanwhile."""

    def __init__(
        self, gallery: Gallery, now: Snapshot, predict: Callable[[int], Prediction]
    ) -> None:
        self._gallery, self._predict = gallery, predict
        paths = gallery.images.files or [Path(f"image {at}") for at in range(len(gallery.images))]
        self.indices = {path: index for index, path in enumerate(paths)}
        self.values = [entry.value for entry in now.state.active]
        self.classes = [entry.name for entry in now.state.active]

    def patches(self, path: Path) -> Patches:
        self._gallery.check(index := self.indices[path])
        missing = self._gallery.images.missing(index)
        if missing and not missing.count(0):
            return
        prediction, top = self._predict(index), 0
        columns = [prediction.values.tolist().index(value) for value in self.values]
        logits = np.maximum(prediction.logits[..., columns], RULED_OUT)
        is_missing = missing.labels() > 0 if missing else np.zeros(prediction.shape, bool)
        for block in GridScores.of(logits, prediction.shape).blocks():
            labels = np.where(is_missing[top : top + len(block)], -1, block.argmax(axis=2))
            yield path, Patch(0, labels.astype(np.int16), softmax(block, axis=2), corner=(top, 0))
            top += len(block)


def draw_sample(
    root: Path,
    gallery: Gallery,
    now: Snapshot,
    predict: Callable[[int], Prediction],
    count: int,
    groups: str | None,
    field: str,
    size: PixelSize | None,
) -> Verification:
    """Into a new folder below the painter's `root`."""
    shown, number = _Shown(gallery, now, predict), max(numbers_of_samples(root), default=0) + 1
    population = Population(shown, [*shown.indices], groups, field, size)
    folder = SampleFolder.draw(root / SAMPLES / str(number), population, count, number)
    indices: list[Any] = [shown.indices[path] for path in population.images]
    record = Looks(
        images=[(gallery.name(index), gallery.content(index)) for index in indices],
        images_in_folder=len(gallery.images),
        values=shown.values,
        offsets=sliders(now.state, shown.values),
        model=fingerprint(now),
    )
    return Verification(folder, record, indices, now.state).saved()


def figures_of(checked: Verification, within: float, pair: tuple[int, int]) -> dict[str, Any]:
    """For the page. `pair` are the places of two groups, and `within` is as for `more_points`."""
    estimate = _report(checked).estimate
    groups, classes = [*estimate.groups], map(checked.state.class_of, checked.values)
    compared = [groups[place % len(groups)] for place in pair] if groups else []
    return {
        "classes": [
            {"value": entry.value, "name": name, "colour": entry.colour}
            for entry, name in zip(classes, checked.names, strict=True)
        ],
        "unit": checked.folder.facts.unit,
        "parts": [_part(*named) for named in [("", estimate), *estimate.groups.items()]],
        "difference": _listed(estimate.difference(*compared)) if compared else [],
        "more": _listed(estimate.more_points(within)),
        "unconfirmed": any(checked.seen[point] for point in checked.open_points),
        "lost": len(checked.lost),
        "methods": _methods(checked),
    }


def file_of(checked: Verification, name: str) -> bytes:
    """One of those that `jcseg estimate` writes."""
    files = _report(checked).files(checked.folder)
    if name not in files:
        raise InputError(f"There is no {name}, as the sample has no groups to compare.")
    return _methods(checked).encode(errors="replace") if name == "methods.txt" else files[name]


def _report(checked: Verification) -> Report:
    if not checked.estimate:
        raise InputError("Too few points have a class yet. Answer more of them.")
    return Report(checked.estimate, checked.names)


def _methods(checked: Verification) -> str:
    report = _report(checked)
    text, used = report.methods(checked.folder.facts), len(report.estimate.points)
    twice = sum(len(looks) > 1 for looks in checked.seen[:used])
    is_done = not any(checked.seen[point] for point in checked.open_points)
    if twice:
        which = "every" if is_done else "not yet every"
        text = (
            f"{text.rstrip()} To catch slips, {counted(twice, 'point')} came a second time, "
            f"unannounced, and a third look decided where the two differed. These included {which} "
            "point whose first label contradicted the prediction.\n"
        )
    return text


def _part(name: str, estimate: Estimate) -> dict[str, Any]:
    intervals = {"share": estimate.shares} | {
        key: getattr(estimate, key)
        for key in ("area", "precision", "recall", "accuracy", "cannot_tell")
    }
    counts = {"points": len(estimate.points), "counted": estimate.counted_share.tolist()}
    return {"name": name} | counts | {key: _listed(found) for key, found in intervals.items()}


def _listed(numbers: Interval | np.ndarray) -> list[Any]:
    """An interval's value and ends come last. JSON has no NaN."""
    array = np.transpose(numbers[:3]) if isinstance(numbers, Interval) else numbers
    return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]
