"""Labels for the pixels between strokes, from a head that has learned the strokes alone.

A head memorises a few strokes, and what it adds differs between mirrored views of an image. So it
learns from all views with heavy dropout, and only what they agree on is taught to the final head.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.search.pixel_sample import PixelSample
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.pixels.crops import class_weights
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.head import Lesson, steps_for, train_head
from jcseg_jax.training.run import Run
from jcseg_jax.training.supervision import Supervision
from jcseg_jax.training.tiles import ImageTile, mirrored, working_pixels

_DROPOUT = (0.1, 0.2, 0.35, 0.5, 0.7)
_CONFIDENT = 0.75
# Subtracted from the logit of a class that has no stroke in an image with strokes.
_UNSEEN = 3.0
_SAMPLED_CELLS, _SHARE_ROUNDS = 100_000, 10
_WEIGHTED_PIXELS = 1e8
_FIRST_SHARE_OF_STEPS = 0.25
# Below this many working pixels, someone is probably waiting to paint the next stroke.
_FEW_PIXELS, _QUICK = 1.5e6, Lesson(steps=100, crops=4)
# Mirrored views take a pass of the backbone each, and many images have variety enough.
_MANY_PIXELS = 150e6


class Spread(NamedTuple):
    tiles: list[ImageTile]  # in all views
    shares: np.ndarray  # an estimate of each class's share of all pixels
    lesson: Lesson


def spread_strokes(
    run: Run, tiles: Sequence[ImageTile], known: Supervision, scenes: bool
) -> Spread:
    area = working_pixels(tiles, run.devices)
    lesson = _QUICK if area < _FEW_PIXELS else Lesson(steps_for(area))
    lesson = lesson._replace(steps=run.config.pixels.steps or lesson.steps)
    count = run.config.pixels.views or (2 if scenes or area > _MANY_PIXELS else 4)
    views = partial(mirrored, views=count)
    tiles[0].tiler.fill_mirrored(tiles, count, "mirrored maps")
    steps = max(math.ceil(_FIRST_SHARE_OF_STEPS * lesson.steps), min(lesson.steps, _QUICK.steps))
    first = lesson._replace(steps=steps, dropout=_DROPOUT)
    _, head, strokes = train_head(run, views(tiles), np.zeros_like(known.full), scenes, first)
    drawn = strokes * class_weights(strokes)
    drawn = np.maximum(drawn / drawn.sum(), 1e-9)
    numbers = run.devices.numbers(tiles[-1].image + 1)

    def sample(one: ImageTile) -> np.ndarray:
        rows, columns = grid_shape(one.tile.inside)
        step = 1 + int(math.sqrt(area / 4 / _SAMPLED_CELLS))
        scores = head.scores(one.source(), one.tile.heights)
        return scores[:rows:step, :columns:step].reshape(-1, len(strokes))

    parts = list(track(map_in_threads(sample, tiles), "class shares", len(tiles)))
    owners = numbers[[one.image for one in tiles]].repeat([len(part) for part in parts])
    shares = estimate_shares(run.devices.gather_in_order(np.concatenate(parts), owners), drawn)

    def label(one: ImageTile) -> ImageTile:
        number = numbers[one.image]
        if known.full[number]:
            return one
        logits = head.mean_scores(map(ImageTile.source, views([one])), one.tile.heights)
        unseen = ~known.present[number] & ~known.tags[number]
        shift = np.where(known.possible[number], np.log(shares / drawn) - _UNSEEN * unseen, -np.inf)
        chances = softmax(logits + shift.astype(np.float32), axis=2)
        guessed = np.where(chances.max(axis=2) >= _CONFIDENT, chances.argmax(axis=2), -1)
        return one.filled(guessed)

    labelled = list(track(map_in_threads(label, tiles), "labels between strokes", len(tiles)))
    return Spread(views(labelled), shares, lesson)


def estimate_shares(scores: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Of the classes among unlabelled rows, for a model that was trained on the shares `drawn`.

    Reference: Saerens, Latinne and Decaestecker, Neural Computation 14, 2002.
    """
    ratios, shares = softmax(scores.astype(float), axis=1) / drawn, drawn
    for _ in range(_SHARE_ROUNDS):
        shares = np.maximum(shares * (ratios.T @ (1 / (ratios @ shares))) / len(ratios), 1e-9)
    return shares


def reweighted(sample: PixelSample, shares: np.ndarray) -> PixelSample:
    """Strokes' pixels, weighted so that each class has its share of all pixels."""
    counts = np.bincount(sample.labels, sample.weights, len(shares))
    factors = shares / np.maximum(counts, 1) * _WEIGHTED_PIXELS
    weights = np.ceil(sample.weights * factors[sample.labels])
    return sample._replace(weights=weights.astype(np.int32))
