"""Class accuracies on the same bootstrap samples of the test images, so that runs can be paired."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax import Segmenter
from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.config.settings import ScoreForm
from jcseg_jax.evaluation import metrics

CALIBRATIONS = ("uncalibrated", "platt", "joint")
# In hundredths of a percent: on the test set itself, and then on each sample.
Accuracies = list[int]


class Gain(NamedTuple):
    points: float
    low: float
    high: float

    def __str__(self) -> str:
        return "{:+.1f} ({:+.1f} to {:+.1f})".format(*self)


def resampled(run: Path) -> dict[str, Accuracies]:
    """For each calibration of a run that saved its scores."""
    fits = Segmenter.load(run).calibrations
    sigmoids = np.array([(fits[name].a, fits[name].b) for name in CALIBRATIONS])
    images = ScoreSet(run / "scores" / "test", None, None, ScoreForm())
    counts = np.array([image.confusions(sigmoids) for image in images], float)
    totals = np.concatenate([counts.sum(axis=0, keepdims=True), metrics.resampled(counts)])
    found = (1e4 * overall(totals, tags=False)["class_accuracy"]).round().astype(int)
    return dict(zip(CALIBRATIONS, found.T.tolist(), strict=True))


def gain(after: Sequence[Accuracies], before: Accuracies) -> Gain:
    """With a 95% interval. Of several seeds, each sample also draws the seeds anew."""
    gains = (np.array(after) - before) / 100
    seeds = np.random.default_rng(0).integers(len(gains), size=(len(gains), metrics.RESAMPLES))
    samples = np.take_along_axis(gains[:, 1:], seeds, axis=0).mean(axis=0)
    return Gain(gains[:, 0].mean(), *np.quantile(samples, [0.025, 0.975]))
