"""Scores of held-out pixels, and the weight of the regions that is best on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.search.pixel_sample import PixelSample, sampling_strides
from jcseg_jax.calibration.search.smooth import SmoothSearch
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.run import Run
from jcseg_jax.training.tiles import ImageTile

WEIGHTS = (0.0, 0.5, 1.0, 2.0, 3.0, 5.0, 8.0)
# Regions double the time of prediction, so they must add this much to the mean of the metrics.
_WORTHWHILE = 0.002


class ScoredPixels(NamedTuple):
    sample: PixelSample  # with the head's scores
    region_scores: np.ndarray

    def fused(self, weight: float) -> PixelSample:
        if not weight:
            return self.sample
        scores = self.sample.scores + np.float32(weight) * self.region_scores
        return self.sample._replace(scores=scores)


def score_pixels(
    run: Run,
    scorer: PixelScorer,
    tiles: Sequence[ImageTile],
    features_of: Callable[[ImageTile], TileFeatures],
) -> ScoredPixels:
    """A sample of all hosts' tiles, in which a class's rows grow with the root of its pixels."""
    devices, classes = run.devices, len(scorer.predictor.learned)
    counts = devices.total(
        np.array([t.counts for t in tiles], int).reshape(-1, classes).sum(axis=0)
    )
    strides = sampling_strides(counts).astype(np.int32)

    def score(tile: ImageTile) -> tuple[np.ndarray, ...]:
        number, labels = devices.numbers(tile.image + 1)[-1], tile.grid_labels()
        random = np.random.default_rng([run.config.seed, number, tile.tile.top, tile.tile.left])
        chosen = (labels >= 0) & (random.random(labels.shape) * strides[labels] < 1)
        features, labels = features_of(tile), labels[chosen].astype(np.int32)
        pixels = scorer.pixel_scores(features)[chosen]
        regions = scorer.region_scores(features)[chosen] if scorer.regions else 0 * pixels
        return pixels, labels, strides[labels], np.full(len(labels), number, np.int32), regions

    nothing = np.zeros((0, classes), np.float32), np.zeros(0, np.int32)
    parts = [tuple(nothing[kind] for kind in (0, 1, 1, 1, 0))]
    parts += track(map_in_threads(score, tiles), "held-out scores", len(tiles))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    *sample, regions = (devices.gather_in_order(column, columns[3]) for column in columns)
    return ScoredPixels(PixelSample(*sample), regions)


def best_weight(scored: ScoredPixels, held: np.ndarray, pixels: np.ndarray) -> float:
    """By the mean of the three metrics, each at its best logit adjustment."""
    rows = np.flatnonzero(held[scored.sample.images])

    def quality(weight: float) -> float:
        sample = scored.fused(weight).take(rows)
        counts = SmoothSearch(sample, pixels).adjustment_counts(sample.weights)
        return float(np.mean([values.max() for values in overall(counts, tags=False).values()]))

    qualities = np.array(list(map_in_threads(quality, WEIGHTS)))
    qualities[0] += _WORTHWHILE
    return WEIGHTS[int(qualities.argmax())]
