"""Measures a model on a split, by the label maps that prediction would give."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.calibration import confidence
from jcseg_jax.calibration.calibration import about_floor
from jcseg_jax.calibration.measures import TITLES, overall
from jcseg_jax.calibration.upsampling import Scores, label_maps
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation import metrics, verdict
from jcseg_jax.evaluation.gallery import Shown, outlines_shown, sheet, shown_of
from jcseg_jax.evaluation.report import ImageRow, Report
from jcseg_jax.evaluation.volumes import about_volumes, volume_metrics
from jcseg_jax.model.saving import CALIBRATIONS
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.cleaning import cleaned
from jcseg_jax.objects.matching import object_metrics, overlaps_of
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.training.cached import cached_scores
from jcseg_jax.training.resolved import facts_of, in_words
from jcseg_jax.training.run import Run
from jcseg_jax.training.run_folder import DISPUTED_FILE
from jcseg_jax.training.volumes import SliceResult, slice_result, volumes_of

_WORST, _BEST, _PREVIEWED = 6, 2, 4
_JUDGED_PIXELS = 20_000  # of an image, which are enough to judge confidence by
# Polygons and strokes lie where someone chose to draw, so they are no fair sample of the areas.
_FAIR_SHARE = 0.5


class Evaluation(NamedTuple):
    metrics: dict[str, Any]  # for metrics.json
    summary: str
    report: Report
    caution: str = ""  # what the figures do not say

    def files(self, seconds: dict[str, float]) -> dict[str, bytes]:
        report, names = self.report, [row.name for row in self.report.disputed]
        return ({DISPUTED_FILE: json_bytes(names)} if names else {}) | {
            "report.html": report.html().encode("utf-8", "backslashreplace"),
            "examples.png": sheet([*report.best, *report.shown], len(report.classes)),
            "metrics.json": json_bytes(self.metrics | {"seconds": seconds}),
        }


class _Compared(NamedTuple):
    """An image's labels beside its truth. All but `counts` are under the joint calibration."""

    counts: list[np.ndarray]  # for each calibration
    row: ImageRow  # whose first figure ranks the image
    confusion: np.ndarray | int = 0
    reliability: np.ndarray | int = 0
    objects: np.ndarray | None = None
    in_volume: SliceResult | None = None


def preview(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample], notes: list[str]
) -> Evaluation:
    """In place of `evaluate` where there is no test split: a few training images, no figures."""
    facts = facts_of(model, [checked.shape for checked in examples])
    few = examples[:: -(-len(examples) // _PREVIEWED)]
    scores_of = cached_scores(run, model.scorer, few, "train")
    shown = [_show(model, checked, scores_of(checked), "") for checked in few]
    headline = "No image was left to test on, so the accuracy is unknown."
    notes = [in_words(facts), *notes]
    report = Report(run.config.output.name, model.classes, notes, shown, headline=headline)
    return Evaluation({"model": facts}, f"{in_words(facts)} {headline}", report)


def evaluate(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample], notes: list[str], caution: str
) -> Evaluation:
    """The figures are of all hosts' images, and the pictures of this host's."""
    devices, classes, joint = run.devices, model.classes, model.calibrations["joint"]
    tags_only = examples[0].example.read_labels is None
    with run.timed("features"):
        scores_of = cached_scores(run, model.scorer, examples, "test")

    def compare(checked: CheckedExample) -> _Compared:
        return _compare(model, checked, scores_of(checked))

    def show(index: int) -> Shown:
        name, value = next(iter(rows[index].figures.items()))
        return _show(model, examples[index], scores_of(examples[index]), f"{name} {value:.0%}")

    counts, rows, objects, confusion, reliability = [], [], [], np.array(0), np.array(0)
    slices = list[SliceResult]()
    with run.timed("evaluation"):
        for image in map_tracked(compare, examples, "test"):
            counts.append(image.counts)
            rows.append(image.row)
            if image.in_volume:
                slices.append(image.in_volume)
            elif image.objects is not None:
                objects.append(image.objects)
            confusion, reliability = confusion + image.confusion, reliability + image.reliability
        finder = model.finder(split=True)
        volumes, in_volumes = volumes_of(devices, slices, finder)
    sizes = np.sum([(checked.pixels.sum(), checked.asked_area) for checked in examples], axis=0)
    share = float(np.divide(*devices.total(sizes)))
    is_fair = share >= _FAIR_SHARE
    groups = devices.gather(np.array([checked.group for checked in examples]))
    results = {
        name: metrics.summarise(devices.gather(by_image), classes, tags_only, groups, is_fair)
        for name, by_image in zip(model.calibrations, np.stack(counts, axis=1), strict=True)
    }
    test = {name: results.pop(name) for name in CALIBRATIONS}
    facts = facts_of(model, [checked.shape for checked in examples])
    saved, summary = {"test": test, "objectives": results, "model": facts}, in_words(facts)
    if not tags_only:
        error = confidence.expected_error(devices.total(reliability))
        temperature = model.temperatures.get("joint")
        saved["confidence"] = {"temperature": temperature, "expected_calibration_error": error}
        summary += f" The confidence has an expected calibration error of {100 * error:.1f} points."
    if not (tags_only or is_fair):
        caution += (
            f" The test masks are sparse: the metrics count only the {share:.1%} of the pixels "
            "that are labelled, and say little of whole images and nothing of areas."
        )
    if boxes := int(devices.total(np.array(sum(checked.boxes for checked in examples)))):
        saved["test_labels"] = {"true_masks": False, "outlined_boxes": boxes}
        caution += (
            " These figures are not on true masks, but on outlines that SAM made from boxes, "
            "without their doubtful pixels. True masks are likely to give lower ones."
        )
    floors = list(map(about_floor, joint.floors))
    lines = [summary + caution, metrics.format_table(test, results), *floors]
    if volumes:
        saved["volumes"] = volume_metrics(volumes, classes, finder.background)
        lines.append(about_volumes(saved["volumes"]))
    if matched := [*devices.gather(np.array(objects, int).reshape(-1, 3)), *in_volumes]:
        saved["objects"] = object_metrics(np.array(matched))
        lines.append(verdict.about_objects(saved["objects"]))

    order = np.argsort([next(iter(row.figures.values())) for row in rows], kind="stable").tolist()
    # An image of one class is too easy to count among the best.
    varied = [index for index in order[_WORST:] if examples[index].tags.sum() > 1]
    report = Report(
        run.config.output.name,
        classes,
        [summary, *floors, *notes],
        shown=list(map(show, order[:_WORST])),
        best=list(map(show, varied[::-1][:_BEST])),
        headline=verdict.headline(test["joint"], len(groups), saved.get("objects"))
        + (f" {about_volumes(saved['volumes'])}" if volumes else "")
        + caution,
        volumes=saved.get("volumes"),
        results=test,
        objectives=results,
        confusion=None if tags_only else devices.total(confusion),
        images=[rows[index] for index in order],
        outlines=outlines_shown(examples, classes),
        losses=joint.losses,
        calibration_first=isinstance(model.scorer, RegionScorer),
    )
    return Evaluation(saved, "\n".join(lines), report, caution.strip())


def _compare(model: Segmenter, checked: CheckedExample, parts: Iterator[Scores]) -> _Compared:
    truth, name = checked.labels(), checked.example.name
    sigmoids = [(calibration.a, calibration.b) for calibration in model.calibrations.values()]
    joint = [*model.calibrations].index("joint")
    if truth is None:
        counts = [metrics.tag_counts(checked.tags, guess) for guess in label_maps(parts, sigmoids)]
        hits, false_alarms, tags = counts[joint].sum(axis=1)
        overlap = hits / max(tags + false_alarms, 1)
        return _Compared(counts, ImageRow(name, {"tag overlap": overlap}))

    maps, sums = np.empty((len(sigmoids), *truth.shape), np.int16), np.zeros((3, confidence.BINS))
    calibrated = model.calibrations["joint"], model.temperatures.get("joint", 1.0)
    every = slice(None, None, Window.whole(checked.shape, _JUDGED_PIXELS).step)
    for scores in parts:
        place = scores.window.slices()
        maps[:, *place] = label_maps([scores], sigmoids)
        chances = confidence.probabilities(scores.at(every, every), *calibrated)
        sample = truth[place][every, every]
        sums += confidence.reliability(chances, sample) * truth[place].size / sample.size
    matrices = [metrics.confusion_matrix(truth, labels, len(model.classes)) for labels in maps]
    counts = list(map(metrics.pixel_counts, matrices))
    means, keys = overall(counts[joint], tags=False), ("mean_iou", "pixel_accuracy")
    figures = {TITLES[key]: float(means[key]) if counts[joint].any() else 1.0 for key in keys}
    objects = None
    if (numbers := checked.objects()) is not None:
        finder = model.finder(split=True)
        labels = cleaned(maps[joint], finder.min_area)
        objects = overlaps_of(numbers, finder.objects(labels.__getitem__, labels.shape)()).counts()
        figures |= dict(zip(("true objects", "found"), objects[1:].tolist(), strict=True))
    largest = next(iter(verdict.mistakes(matrices[joint], model.classes).values()), None)
    in_volume = slice_result(checked.example, counts[joint], objects, maps[joint], numbers)
    row = ImageRow(name, figures, largest)
    return _Compared(counts, row, matrices[joint], sums, objects, in_volume)


def _show(model: Segmenter, checked: CheckedExample, parts: Iterator[Scores], remark: str) -> Shown:
    names = ["joint"] + ["uncalibrated"] * isinstance(model.scorer, RegionScorer)
    sigmoids = [(model.calibrations[name].a, model.calibrations[name].b) for name in names]
    maps = label_maps(parts, sigmoids)
    return shown_of(checked, model.classes, remark, *maps)
