"""Measures a model on a split, by the label maps that prediction would give."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.calibration import confidence
from jcseg_jax.calibration.calibration import about_floor
from jcseg_jax.calibration.measures import TITLES, overall
from jcseg_jax.calibration.upsampling import label_maps
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation import metrics, verdict
from jcseg_jax.evaluation.gallery import Shown, sheet, shown_of
from jcseg_jax.evaluation.report import ImageRow, Report
from jcseg_jax.model.saving import CALIBRATIONS
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.model.summary import facts_of, in_words
from jcseg_jax.objects.cleaning import cleaned
from jcseg_jax.objects.matching import object_metrics, overlaps_of
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.disputes import find_disputes
from jcseg_jax.training.run import Run
from jcseg_jax.training.run_folder import DISPUTED_FILE

_WORST, _BEST, _PREVIEWED = 6, 2, 4
_JUDGED_PIXELS = 20_000  # of an image, which are enough to judge confidence by
# Polygons and strokes lie where someone chose to draw, so they are no fair sample of the areas.
_FAIR_SHARE = 0.5


class Evaluation(NamedTuple):
    metrics: dict[str, Any]  # for metrics.json
    summary: str
    report: Report

    def with_disputes(
        self, run: Run, model: Segmenter, training: Sequence[CheckedExample]
    ) -> "Evaluation":
        rows, shown = find_disputes(run, model, training) if run.devices.host == 0 else ([], [])
        return self._replace(report=replace(self.report, disputed=rows, disputed_shown=shown))

    def files(self) -> dict[str, bytes]:
        report, names = self.report, [row.name for row in self.report.disputed]
        return ({DISPUTED_FILE: json_bytes(names)} if names else {}) | {
            "report.html": report.html().encode("utf-8", "backslashreplace"),
            "examples.png": sheet([*report.best, *report.shown], len(report.classes)),
        }


class _Compared(NamedTuple):
    """Of one image."""

    counts: list[np.ndarray]  # for each calibration
    confusion: np.ndarray | int = 0  # under the joint one, like the rest
    reliability: np.ndarray | int = 0
    objects: np.ndarray | None = None


def preview(
    run: Run,
    model: Segmenter,
    examples: Sequence[CheckedExample],
    title: str,
    notes: list[str],
    estimate: str,
) -> Evaluation:
    """In place of `evaluate` where there is no test split: a few training images, no figures."""
    facts = facts_of(model.scorer, [one.shape for one in examples])
    few = examples[:: -(-len(examples) // _PREVIEWED)]
    features_at = cached_features(run, model.scorer, few, "train")
    shown = [_show(model, one, features_at(index), "") for index, one in enumerate(few)]
    headline = estimate or "No image was left to test on, so the accuracy is unknown."
    report = Report(title, model.classes, [in_words(facts), *notes], shown, headline=headline)
    return Evaluation({"model": facts}, f"{in_words(facts)} {headline}", report)


def evaluate(
    run: Run,
    model: Segmenter,
    examples: Sequence[CheckedExample],
    title: str,
    notes: list[str],
    caution: str = "",
) -> Evaluation:
    with run.timed("features"):
        features_at = cached_features(run, model.scorer, examples, "test")
    with run.timed("evaluation"):
        return _evaluate(run, model, examples, features_at, title, notes, caution)


def _evaluate(
    run: Run,
    model: Segmenter,
    examples: Sequence[CheckedExample],
    features_at: Callable[[int], Any],
    title: str,
    notes: list[str],
    caution: str,
) -> Evaluation:
    devices, classes, count = run.devices, model.classes, len(examples)
    tags_only = examples[0].example.read_labels is None
    compared = map_in_threads(
        lambda at: _compare(model, examples[at], features_at(at)), range(count)
    )
    by_image, rows, objects, confusion, reliability = [], [], [], np.array(0), np.array(0)
    for one, own in zip(examples, track(compared, "test", count), strict=True):
        by_image.append(own.counts)
        rows.append(_row(one, own, [*model.calibrations].index("joint"), classes))
        objects += [] if own.objects is None else [own.objects]
        confusion, reliability = confusion + own.confusion, reliability + own.reliability
    sizes = np.sum([(one.pixels.sum(), one.asked_area) for one in examples], axis=0)
    share, groups = np.divide(*devices.total(sizes)), np.array([one.group for one in examples])
    is_fair, groups = bool(share >= _FAIR_SHARE), devices.gather(groups)
    results = {
        name: metrics.summarise(devices.gather(own), classes, tags_only, groups, is_fair)
        for name, own in zip(model.calibrations, np.stack(by_image, axis=1), strict=True)
    }
    test, facts = (
        {name: results.pop(name) for name in CALIBRATIONS},
        facts_of(model.scorer, [one.shape for one in examples]),
    )
    found, summary = {"test": test, "objectives": results, "model": facts}, in_words(facts)
    if not tags_only:
        error = confidence.expected_error(devices.total(reliability))
        temperature = model.temperatures.get("joint")
        found["confidence"] = {"temperature": temperature, "expected_calibration_error": error}
        summary += f" The confidence has an expected calibration error of {100 * error:.1f} points."
    if not (tags_only or is_fair):
        caution += (
            f" The test masks are sparse: the metrics count only the {share:.1%} of the pixels "
            "that are labelled, and say little of whole images and nothing of areas."
        )
    table = metrics.format_table(test, results)
    floors = [about_floor(one) for one in model.calibrations["joint"].floors]
    table, notes = "\n".join([table, *floors]), [*floors, *notes]
    if len(matched := devices.gather(np.array(objects, int).reshape(-1, 3))):
        found["objects"] = object_metrics(matched)
        table += f"\n{verdict.about_objects(found['objects'])}"

    def show(index: int) -> Shown:
        name, value = next(iter(rows[index].figures.items()))
        return _show(model, examples[index], features_at(index), f"{name} {value:.0%}")

    order = np.argsort([next(iter(row.figures.values())) for row in rows], kind="stable").tolist()
    # An image of one class is too easy to count among the best.
    varied = [at for at in order[_WORST:] if examples[at].tags.sum() > 1]
    report = Report(
        title,
        classes,
        [summary, *notes],
        shown=list(map(show, order[:_WORST])),
        best=list(map(show, varied[::-1][:_BEST])),
        headline=verdict.headline(
            test["joint"], int(devices.total(np.array(count))), found.get("objects")
        )
        + caution,
        results=test,
        objectives=results,
        confusion=None if tags_only else devices.total(confusion),
        images=[rows[at] for at in order],
        losses=model.calibrations["joint"].losses,
        calibration_first=isinstance(model.scorer, RegionScorer),
    )
    return Evaluation(found, f"{summary}{caution}\n{table}", report)


def _compare(model: Segmenter, checked: CheckedExample, features: Any) -> _Compared:
    truth, sigmoids = checked.labels(), [(c.a, c.b) for c in model.calibrations.values()]
    parts = model.scorer.scores_of(features, checked.shape)
    if truth is None:
        maps = label_maps(parts, sigmoids)
        return _Compared([metrics.tag_counts(checked.tags, labels) for labels in maps])
    maps, sums = np.empty((len(sigmoids), *truth.shape), np.int16), np.zeros((3, confidence.BINS))
    joint, temperature = model.calibrations["joint"], model.temperatures.get("joint", 1.0)
    step = Window.whole(checked.shape, _JUDGED_PIXELS).step
    for scores in parts:
        place, every = scores.window.slices(), slice(None, None, step)
        maps[:, *place] = label_maps([scores], sigmoids)
        chances = confidence.probabilities(scores.at(every, every), joint, temperature)
        sample = truth[place][every, every]
        sums += confidence.reliability(chances, sample) * truth[place].size / sample.size
    matrices = [metrics.confusion_matrix(truth, labels, len(model.classes)) for labels in maps]
    own, objects = [*model.calibrations].index("joint"), None
    if (numbers := checked.objects()) is not None:
        finder = model.finder(split=True)
        labels = cleaned(maps[own], finder.min_area)
        objects = overlaps_of(numbers, finder.objects(labels.__getitem__, labels.shape)()).counts()
    return _Compared([*map(metrics.pixel_counts, matrices)], matrices[own], sums, objects)


def _row(checked: CheckedExample, compared: _Compared, joint: int, classes: list[str]) -> ImageRow:
    """Its first figure ranks it."""
    name, counts = checked.example.name, compared.counts[joint]
    if isinstance(compared.confusion, int):
        hits, false_alarms, truth = counts.sum(axis=1)
        return ImageRow(name, {"tag overlap": hits / max(truth + false_alarms, 1)})
    own, keys = overall(counts, tags=False), ("mean_iou", "pixel_accuracy")
    figures = {TITLES[key]: float(own[key]) if counts.any() else 1.0 for key in keys}
    if compared.objects is not None:
        figures |= dict(zip(("true objects", "found"), compared.objects[1:].tolist(), strict=True))
    return ImageRow(
        name, figures, next(iter(verdict.mistakes(compared.confusion, classes).values()), None)
    )


def _show(model: Segmenter, checked: CheckedExample, features: Any, remark: str) -> Shown:
    names = ["joint"] + ["uncalibrated"] * isinstance(model.scorer, RegionScorer)
    sigmoids = [(model.calibrations[name].a, model.calibrations[name].b) for name in names]
    maps = label_maps(model.scorer.scores_of(features, checked.shape), sigmoids)
    return shown_of(checked, model.classes, remark, *maps)
