"""Ranks the training images by how surely the model contradicts their labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import ScoreSink
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation.gallery import Shown, shown_of
from jcseg_jax.evaluation.metrics import confusion_matrix
from jcseg_jax.evaluation.report import ImageRow
from jcseg_jax.evaluation.verdict import mistakes
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.run import Run

_FEWEST_IMAGES, _LISTED, _SHOWN = 8, 20, 6
_JUDGED_PIXELS = 10_000
# A pixel is disputed if its label gets less than this probability. Hard pixels seldom do.
_UNLIKELY = 0.02
# Two small classes may be swapped, so the most disputed class counts too, unless it is tiny.
_CLASS_WEIGHT, _FEW_PIXELS = 0.05, 100


def sampled(truth: np.ndarray) -> np.ndarray:
    """On an even grid, which is enough to judge confidence by."""
    step = max(1, int(np.sqrt(truth.size / _JUDGED_PIXELS)))
    return resize_labels(truth, (-(-truth.shape[0] // step), -(-truth.shape[1] // step)))


def find_disputes(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample]
) -> tuple[list[ImageRow], list[Shown]]:
    """Among this host's images. A head is asked alone, since only its features are at hand."""
    examples, scorer = [one for one in examples if one.pixels.any()], model._scorer
    if len(examples) < _FEWEST_IMAGES:
        return [], []
    calibrated = model._head_alone or (model.calibrations, model._temperatures)
    calibration, temperature = calibrated[0]["joint"], calibrated[1].get("joint", 1.0)
    if isinstance(scorer, PixelScorer):
        scorer = replace(scorer, regions=None, region_weight=0.0, views=1)
    features_at, classes = cached_features(run, scorer, examples, "train"), model.classes

    def judge(index: int) -> tuple[float, ImageRow]:
        truth = sampled(examples[index].labels())  # type: ignore[arg-type]
        rivals = truth.clip(0)

        def see(rows: slice, scores: np.ndarray) -> None:
            chances = probabilities(scores, calibration, temperature)
            own = np.take_along_axis(chances, rivals[rows, :, None], axis=2)[..., 0]
            rivals[rows] = np.where(own < _UNLIKELY, chances.argmax(axis=2), rivals[rows])

        scorer.label(features_at(index), examples[index].shape, [], ScoreSink(truth.shape, see))
        matrix = confusion_matrix(truth, rivals, len(classes))
        pixels = matrix.sum(axis=1)
        disputed = pixels - matrix.diagonal()
        share, of_a_class = disputed.sum() / max(pixels.sum(), 1), disputed / (pixels + _FEW_PIXELS)
        largest = next(iter(mistakes(matrix, classes).values()), None)
        row = ImageRow(examples[index].example.name, {"disputed pixels": share}, largest)
        return share + _CLASS_WEIGHT * of_a_class.max(), row

    def show(index: int) -> Shown:
        (labels,) = scorer.label(features_at(index), examples[index].shape, [calibration])
        return shown_of(examples[index], classes, f"{rows[index].mistake}", labels)

    judged = track(map_in_threads(judge, range(len(examples))), "disputes", len(examples))
    doubts, rows = zip(*judged, strict=True)
    order = [at for at in np.argsort(-np.array(doubts), kind="stable")[:_LISTED] if doubts[at]]
    return [rows[at] for at in order], list(map(show, order[:_SHOWN]))
