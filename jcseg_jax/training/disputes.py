"""Ranks the training images by how surely the model contradicts their labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import joined, label_maps
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation.gallery import Shown, shown_of
from jcseg_jax.evaluation.metrics import confusion_matrix
from jcseg_jax.evaluation.report import ImageRow
from jcseg_jax.evaluation.verdict import mistakes
from jcseg_jax.heads.head import Head, Plan, TrainingSet
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.training.cached import cached_features
from jcseg_jax.training.pixels.tiling import ImageTile, Tiler, by_image, with_labels
from jcseg_jax.training.run import Run

_FEWEST_IMAGES, _LISTED, _SHOWN = 8, 20, 6
_JUDGED_PIXELS = 4096  # of a tile, or of an image that has none
# A decoder learns so few images by heart, wrong labels too. Linear heads that have not seen
# an image then judge it. Of more images, the decoder finds subtler faults.
_MEMORISED_IMAGES, _FOLDS = 100, 4
# Hard pixels divide the probability among classes. A wrong label's lies far behind another's.
_CLEAR_LEAD, _SHARPNESS = 0.5, 3
# Two small classes may be swapped, so the most disputed class counts too, unless it is tiny.
_CLASS_WEIGHT, _TINY_SHARE = 0.05, 0.007


def find_disputes(
    run: Run, model: Segmenter, examples: Sequence[CheckedExample]
) -> tuple[list[ImageRow], list[Shown]]:
    """Among this host's images. A head is asked alone, since only its features are at hand."""
    labelled = (checked for checked in examples if checked.pixels.any())
    examples = [replace(checked, number=number) for number, checked in enumerate(labelled)]
    if len(examples) < _FEWEST_IMAGES:
        return [], []
    model = model.without_regions()
    judges, calibration = [scorer := model.scorer], model.calibrations["joint"]
    temperature = model.temperatures.get("joint", 1.0)
    if isinstance(scorer, PixelScorer):
        tiles = with_labels(Tiler(scorer.resolution, scorer.encoder, None, run.cache).cut(examples))
        groups, heads = by_image(tiles), [scorer.head]
        if len(examples) <= _MEMORISED_IMAGES:
            data = TrainingSet(tiles, plan=Plan(seed=run.config.seed))
            folds = (frozenset(range(first, len(examples), _FOLDS)) for first in range(_FOLDS))
            heads = [Linear.fit(replace(data, held_out=fold)) for fold in folds]
            calibration, temperature = Calibration.plain(len(model.classes)), 1
        judges = [replace(scorer, head=head, views=1) for head in heads]
    features_of = cached_features(run, judges[0], examples, "train")

    def dispute(checked: CheckedExample) -> tuple[float, ImageRow]:
        if isinstance(judge := judges[checked.number % len(judges)], PixelScorer):
            truth, scores = _sample_of_cells(judge.head, groups[checked.number])
        else:
            shape = Window.whole(checked.shape, _JUDGED_PIXELS).shape
            truth = resize_labels(checked.labels(), shape)  # type: ignore[arg-type]
            scores = joined(judge.scores_of(features_of(checked), shape))
        chances = probabilities(scores[truth >= 0], calibration, temperature)
        return _dispute(checked.example.name, truth[truth >= 0], chances, model.classes)

    def show(index: int) -> Shown:
        judge, checked = judges[index % len(judges)], examples[index]
        scores = judge.scores_of(features_of(checked), checked.shape)
        (labels,) = label_maps(scores, [(calibration.a, calibration.b)])
        return shown_of(checked, model.classes, f"{rows[index].mistake}", labels)

    doubts, rows = zip(*map_tracked(dispute, examples, "disputes"), strict=True)
    ranked = np.argsort(-np.array(doubts), kind="stable")[:_LISTED]
    listed = [index for index in ranked if rows[index].mistake]
    return [rows[index] for index in listed], list(map(show, listed[:_SHOWN]))


def _sample_of_cells(head: Head, tiles: list[ImageTile]) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the scores of an image's labelled cells, each drawn with the same chance."""
    random, truths, scores = np.random.default_rng(0), [], []
    grids = [tile.grid_labels() for tile in tiles]
    sizes = np.array([np.count_nonzero(grid >= 0) for grid in grids])
    for tile, grid, share in zip(tiles, grids, sizes / sizes.max(), strict=True):
        if count := int(share * _JUDGED_PIXELS):
            # All tiles score as many, so that they share one compilation.
            cells = random.choice(np.argwhere(grid >= 0), _JUDGED_PIXELS).astype(np.int32)
            truths.append(grid[*cells.T][:count])
            scores.append(head.scores_at(tile.maps(), tile.tile.heights, cells)[:count])
    return np.concatenate(truths), np.concatenate(scores)


def _dispute(
    name: str, truth: np.ndarray, chances: np.ndarray, classes: list[str]
) -> tuple[float, ImageRow]:
    """How much an image is doubted, and its row in the report."""
    leads = chances.max(axis=1) - chances[np.arange(len(truth)), truth]
    rivals = np.where(leads > _CLEAR_LEAD, chances.argmax(axis=1), truth)
    matrix, total = confusion_matrix(truth, rivals, len(classes)), max(len(truth), 1)
    doubts = np.bincount(truth, leads**_SHARPNESS, len(classes))
    of_a_class = doubts / (matrix.sum(axis=1) + _TINY_SHARE * total)
    largest = next(iter(mistakes(matrix, classes).values()), None)
    row = ImageRow(name, {"disputed pixels": np.sum(rivals != truth) / total}, largest)
    return doubts.sum() / total + _CLASS_WEIGHT * of_a_class.max(), row
