"""Measures a model on a split, by the label maps that prediction would give."""

import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.calibration import confidence
from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.upsampling import ScoreSink
from jcseg_jax.data.images import resize_labels, shrink_image
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation import metrics
from jcseg_jax.evaluation.report import Shown, render_report
from jcseg_jax.model.saving import CALIBRATIONS
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.model.summary import facts_of, in_words
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.supervision.known import SPARSE_SHARE
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.run import Run

_SHOWN = 4
_SHOWN_SIDE = 320
# Confidence is judged on an even grid of about this many of an image's pixels.
_JUDGED_PIXELS = 10_000


class Evaluation(NamedTuple):
    metrics: dict[str, Any]  # for metrics.json
    summary: str
    files: dict[str, bytes]


def evaluate(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample], title: str, notes: list[str]
) -> Evaluation:
    with run.timed("features"):
        features_at = cached_features(run, model._scorer, examples, "test")
    with run.timed("evaluation"):
        return _evaluate(run, model, examples, features_at, title, notes)


def preview(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample], title: str, notes: list[str]
) -> Evaluation:
    """In place of `evaluate` where there is no test split: a few training images, no figures."""
    facts = facts_of(model._scorer, [one.shape for one in examples])
    few = examples[:: -(-len(examples) // _SHOWN)]
    features_at = cached_features(run, model._scorer, few, "train")
    calibrations = [model.calibrations[name] for name in ("uncalibrated", "joint")]
    shown = [
        _show(
            one, model.classes, model._scorer.label(features_at(i), one.shape, calibrations), None
        )
        for i, one in enumerate(few)
    ]
    summary = f"{in_words(facts)} No image was left to test on, so the accuracy is unknown."
    gallery = {"Training images, which come out better than new ones will": shown}
    page = render_report(title, model.classes, {}, None, [], gallery, [summary, *notes], {})
    return Evaluation({"model": facts}, summary, _files(page, shown, len(model.classes)))


def _evaluate(
    run: Run,
    model: Segmenter,
    examples: Sequence[CheckedExample],
    features_at: Callable[[int], Any],
    title: str,
    notes: list[str],
) -> Evaluation:
    devices, classes = run.devices, model.classes
    tags_only = examples[0].example.read_labels is None
    reliabilities = np.zeros((len(examples), 3, confidence.BINS))

    def predict(
        index: int, names: Sequence[str], sink: ScoreSink | None = None
    ) -> list[np.ndarray]:
        calibrations = [model.calibrations[name] for name in names]
        return model._scorer.label(features_at(index), examples[index].shape, calibrations, sink)

    def compare(index: int) -> tuple[list[np.ndarray], np.ndarray | int]:
        """Each calibration's counts, and the joint one's confusion matrix."""
        truth = examples[index].labels()
        sink = None if truth is None else _judge(model, truth, reliabilities[index])
        maps = predict(index, list(model.calibrations), sink)
        if truth is None:
            return [metrics.tag_counts(examples[index].tags, labels) for labels in maps], 0
        counts, joint = [], np.zeros(0)
        for name, labels in zip(model.calibrations, maps, strict=True):
            matrix = metrics.confusion_matrix(truth, labels, len(classes))
            counts.append(metrics.pixel_counts(matrix))
            joint = matrix if name == "joint" else joint
        return counts, joint

    by_image, confusion = [], np.zeros((len(classes),) * 2, np.int64)
    for own, matrix in track(map_in_threads(compare, range(len(examples))), "test", len(examples)):
        by_image.append(own)
        confusion += matrix
    counts = dict(zip(model.calibrations, np.stack(by_image, axis=1), strict=True))
    results = {
        name: metrics.summarise(devices.gather(own), classes, tags_only)
        for name, own in counts.items()
    }
    quality = _quality(counts["joint"], tags_only)
    # An image of one class is too easy to be worth showing.
    varied = (counts["joint"][:, 2] > 0).sum(axis=1)
    candidates = np.flatnonzero(varied >= min(2, varied.max()))
    order = candidates[np.argsort(-quality[candidates], kind="stable")]
    best, worst = (
        [
            _show(examples[i], classes, predict(i, ("uncalibrated", "joint")), quality[i])
            for i in indices
        ]
        for indices in (order[:_SHOWN], order[_SHOWN:][::-1][:_SHOWN])
    )
    gallery = {"Best images": best, "Worst images": worst}
    losses = model.calibrations["joint"].losses
    total = None if tags_only else devices.total(confusion)
    test = {name: results.pop(name) for name in CALIBRATIONS}
    facts = facts_of(model._scorer, [one.shape for one in examples])
    summary, extra = in_words(facts), {}
    if not tags_only:
        error = confidence.expected_error(devices.total(reliabilities.sum(axis=0)))
        temperature = model._temperatures.get("joint")
        extra["confidence"] = {"temperature": temperature, "expected_calibration_error": error}
        summary += f" The confidence has an expected calibration error of {100 * error:.1f} points."
    sizes = np.sum([(one.pixels.sum(), one.area) for one in examples], axis=0)
    if not tags_only and (share := np.divide(*devices.total(sizes))) < SPARSE_SHARE:
        summary += (
            f" The test masks are sparse: the metrics count only the {share:.1%} of the pixels "
            "that are labelled, and say little of whole images."
        )
    page = render_report(title, classes, test, total, losses, gallery, [summary, *notes], results)
    return Evaluation(
        {"test": test, "objectives": results, "model": facts} | extra,
        f"{summary}\n{metrics.format_table(test, results)}",
        _files(page, best + worst, len(classes)),
    )


def _files(page: str, gallery: list[Shown], classes: int) -> dict[str, bytes]:
    return {
        "report.html": page.encode("utf-8", "backslashreplace"),
        "examples.png": _sheet(gallery, classes),
    }


def _judge(model: Segmenter, truth: np.ndarray, sums: np.ndarray) -> ScoreSink:
    """Adds the image's `reliability` to `sums`."""
    step = max(1, int(np.sqrt(truth.size / _JUDGED_PIXELS)))
    shape = -(-truth.shape[0] // step), -(-truth.shape[1] // step)
    sample, temperature = resize_labels(truth, shape), model._temperatures.get("joint", 1.0)

    def see(rows: slice, scores: np.ndarray) -> None:
        chances = confidence.probabilities(scores, model.calibrations["joint"], temperature)
        sums[:] += confidence.reliability(chances, sample[rows]) * truth.size / sample.size

    return ScoreSink(shape, see)


def _quality(by_image: np.ndarray, tags_only: bool) -> np.ndarray:
    if tags_only:
        hits, false_alarms, truth = by_image.sum(axis=2).T
        return hits / np.maximum(truth + false_alarms, 1)
    return overall(by_image, tags=False)["mean_iou"]


def _show(
    checked: CheckedExample, classes: list[str], maps: list[np.ndarray], quality: float | None
) -> Shown:
    photo, labels = shrink_image(checked.example.read_image(), _SHOWN_SIDE), checked.labels()
    missing = checked.missing.on_grid(photo.shape[:2]) if checked.missing else False
    uncalibrated, joint = (np.where(missing, -1, resize_labels(own, photo.shape)) for own in maps)
    return Shown(
        name=checked.example.name,
        score=quality,
        photo=photo,
        truth=None if labels is None else resize_labels(labels, photo.shape),
        tags=[name for name, tagged in zip(classes, checked.tags, strict=True) if tagged],
        uncalibrated=uncalibrated,
        joint=joint,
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
