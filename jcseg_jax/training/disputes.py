"""Ranks the training images by how surely the model contradicts their labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import joined, label_maps
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation.gallery import Shown, shown_of
from jcseg_jax.evaluation.metrics import confusion_matrix
from jcseg_jax.evaluation.report import ImageRow
from jcseg_jax.evaluation.verdict import mistakes
from jcseg_jax.heads.head import Plan, TrainingSet
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.devices import THIS_HOST
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.pixels.tiling import Tiler, with_labels
from jcseg_jax.training.run import Run

_FEWEST_IMAGES, _LISTED, _SHOWN = 8, 20, 6
_JUDGED_PIXELS = 10_000
# A decoder learns so few images by heart, wrong labels too. Linear heads that have not seen
# an image then judge it. Of more images, the decoder finds subtler faults.
_MEMORISED_IMAGES, _FOLDS = 100, 4
# Hard pixels divide the probability among classes. A wrong label's lies far behind another's.
_CLEAR_LEAD, _SHARPNESS = 0.5, 3
# Two small classes may be swapped, so the most disputed class counts too, unless it is tiny.
_CLASS_WEIGHT, _FEW_PIXELS = 0.05, 100


class _Judge(NamedTuple):
    scorer: PixelScorer | RegionScorer
    calibration: Calibration
    temperature: float


def sampled(truth: np.ndarray) -> np.ndarray:
    """On an even grid, which is enough to judge confidence by."""
    step = max(1, int(np.sqrt(truth.size / _JUDGED_PIXELS)))
    return resize_labels(truth, (-(-truth.shape[0] // step), -(-truth.shape[1] // step)))


def find_disputes(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample]
) -> tuple[list[ImageRow], list[Shown]]:
    """Among this host's images."""
    examples, classes = [one for one in examples if one.pixels.any()], model.classes
    if len(examples) < _FEWEST_IMAGES:
        return [], []
    judges = _judges(replace(run, devices=THIS_HOST), model, examples)
    features_at = cached_features(run, judges[0].scorer, examples, "train")

    def judge(index: int) -> tuple[float, ImageRow]:
        scorer, calibration, temperature = judges[index % len(judges)]
        truth = sampled(examples[index].labels())  # type: ignore[arg-type]
        scores = joined(scorer.scores_of(features_at(index), truth.shape))
        chances, given = probabilities(scores, calibration, temperature), truth.clip(0)
        leads = chances.max(axis=2) - np.take_along_axis(chances, given[..., None], 2)[..., 0]
        rivals = np.where(leads > _CLEAR_LEAD, chances.argmax(axis=2), given)
        matrix = confusion_matrix(truth, rivals, len(classes))
        pixels = matrix.sum(axis=1)
        doubts = np.bincount(truth[truth >= 0], leads[truth >= 0] ** _SHARPNESS, len(classes))
        doubt, of_a_class = doubts.sum() / max(pixels.sum(), 1), doubts / (pixels + _FEW_PIXELS)
        share = (pixels.sum() - matrix.trace()) / max(pixels.sum(), 1)
        largest = next(iter(mistakes(matrix, classes).values()), None)
        row = ImageRow(examples[index].example.name, {"disputed pixels": share}, largest)
        return doubt + _CLASS_WEIGHT * of_a_class.max(), row

    def show(index: int) -> Shown:
        scorer, calibration, _ = judges[index % len(judges)]
        scores = scorer.scores_of(features_at(index), examples[index].shape)
        (labels,) = label_maps(scores, [(calibration.a, calibration.b)])
        return shown_of(examples[index], classes, f"{rows[index].mistake}", labels)

    judged = track(map_in_threads(judge, range(len(examples))), "disputes", len(examples))
    doubts, rows = zip(*judged, strict=True)
    order = [
        at for at in np.argsort(-np.array(doubts), kind="stable")[:_LISTED] if rows[at].mistake
    ]
    return [rows[at] for at in order], list(map(show, order[:_SHOWN]))


def _judges(run: Run, model: Segmenter, examples: Sequence[CheckedExample]) -> list[_Judge]:
    """They take the images in turn. A head is asked alone, since only its features are at hand."""
    model, count = model.without_regions(), len(model.classes)
    scorer, calibrations, temperatures = model.scorer, model.calibrations, model.temperatures
    if isinstance(scorer, PixelScorer):
        scorer = replace(scorer, views=1)
    if isinstance(scorer, RegionScorer) or len(examples) > _MEMORISED_IMAGES:
        return [_Judge(scorer, calibrations["joint"], temperatures.get("joint", 1.0))]
    numbered = [replace(one, number=index) for index, one in enumerate(examples)]
    tiles = Tiler(scorer.resolution, scorer.encoder, None, run.cache).tiles(numbered, "train")
    data = TrainingSet(with_labels(tiles), plan=Plan(seed=run.config.seed))
    folds = (frozenset(range(first, len(examples), _FOLDS)) for first in range(_FOLDS))
    heads = (Linear.fit(replace(data, held_out=fold)) for fold in folds)
    plain = Calibration(-np.ones(count), np.zeros(count))
    return [_Judge(replace(scorer, head=head), plain, 1) for head in heads]
