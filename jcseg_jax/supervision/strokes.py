"""The classes' shares and the labels between strokes, from a head that has learned the strokes."""

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.search.pixel_sample import PixelSample
from jcseg_jax.supervision.known import Supervision

_CONFIDENT = 0.75
# Subtracted from the logit of a class that has no stroke in an image with strokes.
_UNSEEN = 3.0
_SHARE_ROUNDS = 10
_WEIGHTED_PIXELS = 1e8


def confident_labels(
    logits: np.ndarray, ratios: np.ndarray, known: Supervision, image: int
) -> np.ndarray:
    """-1 where the head doubts. `ratios` are the classes' shares over those it was trained on."""
    unseen = ~known.present[image] & ~known.tags[image]
    shift = np.where(known.possible[image], np.log(ratios) - _UNSEEN * unseen, -np.inf)
    chances = softmax(logits + shift.astype(np.float32), axis=2)
    return np.where(chances.max(axis=2) >= _CONFIDENT, chances.argmax(axis=2), -1)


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
