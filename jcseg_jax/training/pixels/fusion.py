"""Scores of the calibration images' pixels, and the weight of the regions that is best there."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.adjustment import LogitAdjustment
from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.pixel_sample import PixelSample, sampling_strides
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.runtime.progress import log, map_tracked
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.supervision.known import reweighted
from jcseg_jax.training.cached import CachedVolumes, tile_features
from jcseg_jax.training.pixels.tiling import ImageTile
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run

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
    run: Run, scorer: PixelScorer, tiles: Sequence[ImageTile], shares: np.ndarray | None
) -> ScoredPixels:
    """A sample of all hosts' tiles, in which a class's rows grow with the root of its pixels.

    It is weighted to the classes' `shares`, if they are given.
    """
    devices, classes = run.devices, len(scorer.head.learned)
    counts = devices.total(
        np.array([t.counts for t in tiles], int).reshape(-1, classes).sum(axis=0)
    )
    vectors = VectorCache(scorer.regions.encoder) if scorer.regions else None
    strides = sampling_strides(counts).astype(np.int32)
    volumes = CachedVolumes(run, scorer, [tile.checked for tile in tiles]) if scorer.depth else None

    def score(tile: ImageTile) -> tuple[np.ndarray, ...]:
        number, labels = tile.image, tile.grid_labels()
        random = np.random.default_rng([run.config.seed, number, tile.tile.top, tile.tile.left])
        chosen = (labels >= 0) & (random.random(labels.shape) * strides[labels] < 1)
        features = cache(partial(tile_features, tile, vectors, scorer.views))  # if they are needed
        labels = labels[chosen].astype(np.int32)
        place = volumes.of(tile.checked) if volumes else None
        grid = place[0].scores(place[1], tile.tile) if place else scorer.pixel_scores(features())
        pixels = grid[chosen]
        regions = scorer.region_scores(features())[chosen] if scorer.regions else 0 * pixels
        return pixels, labels, strides[labels], np.full(len(labels), number, np.int32), regions

    nothing = np.zeros((0, classes), np.float32), np.zeros(0, np.int32)
    parts = [tuple(nothing[kind] for kind in (0, 1, 1, 1, 0))]
    parts += map_tracked(score, tiles, "validation scores")
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    *rows, regions = (devices.gather_in_order(column, columns[3]) for column in columns)
    sample = PixelSample(*rows)
    return ScoredPixels(sample if shares is None else reweighted(sample, shares), regions)


def quality_of(sample: PixelSample, pixels: np.ndarray) -> float:
    """The mean of the three metrics, each at its best logit adjustment."""
    counts = LogitAdjustment(sample, pixels).counts
    return float(np.mean([values.max() for values in overall(counts, tags=False).values()]))


def best_weight(scored: ScoredPixels, validation: np.ndarray, pixels: np.ndarray) -> float:
    rows = np.flatnonzero(validation[scored.sample.images])
    qualities = map_in_threads(
        lambda weight: quality_of(scored.fused(weight).take(rows), pixels), WEIGHTS
    )
    gains = np.array(list(qualities))
    gains -= gains[0]
    log.debug(f"The regions' weights {WEIGHTS} gain {gains.round(4)}.")
    return WEIGHTS[gains.argmax()] if gains.max() > _WORTHWHILE else 0.0
