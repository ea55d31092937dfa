"""Labels between strokes for the decoder to learn, and strokes as a sample of whole images."""

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.supervision.known import Supervision

_CONFIDENT = 0.6
# Subtracted from the logit of a class that has no stroke in an image with strokes.
_UNSEEN = 3.0
_WEIGHTED_PIXELS = 1e8


def confident_labels(scores: np.ndarray, known: Supervision, image: int) -> np.ndarray:
    """-1 where the head doubts."""
    unseen = ~known.present[image] & ~known.tags[image]
    shift = np.where(known.possible[image], -_UNSEEN * unseen, -np.inf)
    chances = softmax(scores + shift.astype(np.float32), axis=2)
    return np.where(chances.max(axis=2) >= _CONFIDENT, chances.argmax(axis=2), -1)


def pixels_of(shares: np.ndarray) -> np.ndarray:
    return np.ceil(shares * _WEIGHTED_PIXELS).astype(np.int64)


def reweighted(sample: PixelSample, shares: np.ndarray) -> PixelSample:
    """Strokes' pixels, weighted so that each class has its share of all pixels."""
    counts = np.bincount(sample.labels, sample.weights, len(shares))
    factors = pixels_of(shares) / np.maximum(counts, 1)
    weights = np.ceil(sample.weights * factors[sample.labels])
    return sample._replace(weights=weights.astype(np.int32))
