"""Calibrated scores as probabilities, and how well those match the share of right labels.

Reference: Guo et al., "On Calibration of Modern Neural Networks", ICML 2017.
"""

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.calibration.calibration import Calibration

BINS = 15
_COLDEST, _HOTTEST = 0.1, 100.0
_MOST_SCORES = 500_000


def probabilities(scores: np.ndarray, calibration: Calibration, temperature: float) -> np.ndarray:
    """The softmax of -(a * score + b) / temperature, over the last axis."""
    a, b = (np.float32(-1 / temperature) * np.float32(v) for v in (calibration.a, calibration.b))
    return scipy.special.softmax(scores * a + b, axis=-1)


def fit_temperatures(
    scores: np.ndarray, pixels: np.ndarray, calibrations: dict[str, Calibration]
) -> dict[str, float]:
    """Those under which the truth is likeliest. `pixels` counts each row's true classes."""
    step = 1 + scores.size // _MOST_SCORES
    by_class, pixels = np.ascontiguousarray(scores[::step].T), pixels[::step]
    rows, labels = np.nonzero(pixels)

    def fit(calibration: Calibration) -> float:
        logits = -(by_class * calibration.a[:, None] + calibration.b[:, None])
        behind = (logits - logits.max(axis=0)).astype(np.float32)
        true, weights = behind[labels, rows], pixels[rows, labels].astype(float)

        def loss(logarithm: float) -> float:
            gain = np.float32(np.exp(-logarithm))
            # Far smaller exponentials would be denormal, and slow.
            totals = np.exp(np.maximum(behind * gain, -50)).sum(axis=0)
            # A class that is ruled out, yet true, must not decide the result.
            return -weights @ (true * gain - np.log(totals)[rows]).clip(-20)

        bounds = np.log([_COLDEST, _HOTTEST])
        return np.exp(
            scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.01}).x
        )

    return {name: round(float(fit(calibration)), 3) for name, calibration in calibrations.items()}


def reliability(chances: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(3, BINS), by confidence: the pixels that are not void, their confidence and their hits."""
    chances, truth = chances[truth >= 0], truth[truth >= 0]
    confidence, hits = chances.max(axis=1), chances.argmax(axis=1) == truth
    bins = np.minimum((confidence * BINS).astype(int), BINS - 1)
    return np.array([np.bincount(bins, sums, BINS) for sums in (None, confidence, hits)], float)


def expected_error(sums: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, from a sum of `reliability`s."""
    pixels, confidence, hits = sums
    return float(np.abs(confidence - hits).sum() / max(pixels.sum(), 1))
