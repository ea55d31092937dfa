"""Draws a sample of the page's predictions, and turns its answers into figures and files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.upsampling import GridScores
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.slides import Slide
from jcseg_jax.errors import InputError, counted
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.predictor import RULED_OUT, Prediction
from jcseg_jax.paint.verifying import (
    SAMPLES,
    Form,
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
        self,
        gallery: Gallery,
        now: Snapshot,
        predict: Callable[[int], Prediction],
        size: PixelSize | None,
    ) -> None:
        self._gallery, self._predict, self._size = gallery, predict, size
        paths = gallery.images.files or [Path(f"image {at}") for at in range(len(gallery.images))]
        self.indices = {path: index for index, path in enumerate(paths)}
        self.values = [entry.value for entry in now.state.active]
        self.classes = [entry.name for entry in now.state.active]

    def patches(self, path: Path) -> Patches:
        self._gallery.check(index := self.indices[path])
        if (is_missing := self._missing(path)).all():
            return
        prediction, top = self._predict(index), 0
        columns = [prediction.values.tolist().index(value) for value in self.values]
        logits = np.maximum(prediction.logits[..., columns], RULED_OUT)
        for block in GridScores.of(logits, prediction.shape).blocks():
            labels = np.where(is_missing[top : top + len(block)], -1, block.argmax(axis=2))
            yield path, Patch(0, labels.astype(np.int16), softmax(block, axis=2), corner=(top, 0))
            top += len(block)

    def _missing(self, path: Path) -> np.ndarray:
        """A slide's glass follows from the given size, as it does when the slide is measured."""
        images, index, part = self._gallery.images, self.indices[path], Part.of(path)
        if self._size and part.downsample:
            missing = Slide(path, self._size).read(part.window).missing
        else:
            missing = runs.labels() > 0 if (runs := images.missing(index)) else None
        return np.zeros(images.shape(index), bool) if missing is None else missing


def draw_sample(
    root: Path,
    gallery: Gallery,
    now: Snapshot,
    predict: Callable[[int], Prediction],
    form: Form,
) -> Verification:
    """Into a new folder below the painter's `root`. Zones are sought from the images' folder."""
    groups, size = form.groups, parse_pixel_size(form.pixel_size) if form.pixel_size else None
    shown = _Shown(gallery, now, predict, size)
    number = max(numbers_of_samples(root), default=0) + 1
    if groups is not None and groups not in ("folders", "files"):
        groups = str(Path(gallery.folder or "", os.path.expanduser(groups)))
    population = Population(shown, [*shown.indices], groups, form.field, size)
    folder = SampleFolder.draw(root / SAMPLES / str(number), population, form.count, number)
    indices: list[Any] = [shown.indices[path] for path in population.images]
    record = Looks(
        images=[(gallery.name(index), gallery.content(index)) for index in indices],
        images_in_folder=len(gallery.images),
        values=shown.values,
        offsets=sliders(now.state, shown.values),
        model=fingerprint(now),
        form=form,
    )
    return Verification(folder, record, indices, now.state).saved()


def figures_of(checked: Verification, within: float, pair: tuple[int, int]) -> dict[str, Any]:
    """For the page. `pair` are the places of two groups, and `within` is as for `more_points`."""
    report = _report(checked)
    estimate, rows, groups = report.estimate, report.rows, [*report.estimate.groups]
    classes = [*map(checked.state.class_of, checked.values)]
    compared = [groups[place % len(groups)] for place in pair] if groups else []
    return {
        "classes": [
            {"value": classes[row].value, "name": checked.names[row], "colour": classes[row].colour}
            for row in rows
        ],
        "quantity": checked.folder.facts.quantity.title(),
        "unit": checked.folder.facts.quantity_unit,
        "parts": [_part(*named, rows) for named in [("", estimate), *estimate.groups.items()]],
        "difference": _listed(estimate.difference(*compared), rows) if compared else [],
        "more": _listed(estimate.more_points(within), rows),
        "newcomers": checked.newcomers,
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
    return Report(checked.estimate, checked.names, checked.optional)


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


def _part(name: str, estimate: Estimate, rows: list[int]) -> dict[str, Any]:
    return {
        "name": name,
        "points": len(estimate.points),
        "counted": _listed(estimate.counted_share, rows),
        "share": _listed(estimate.shares, rows),
        **{key: _listed(getattr(estimate, key), rows) for key in ("area", "precision", "recall")},
        **{key: _listed(getattr(estimate, key)) for key in ("accuracy", "cannot_tell")},
    }


def _listed(numbers: Interval | np.ndarray, rows: list[int] | slice = slice(None)) -> list[Any]:
    """An interval's value and ends come last. JSON has no NaN."""
    array = (np.transpose(numbers[:3]) if isinstance(numbers, Interval) else numbers)[rows]
    return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]
