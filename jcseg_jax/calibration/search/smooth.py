"""The smooth search for scores of unknown origin, with its estimate of the gain on new images.

It starts from the best logit adjustments (Menon et al., ICLR 2021): of the scores as they are, and
of their vector scaling. From each start, `b` moves down a smoothed loss. Cross-validation over
images says which points on those paths to average.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import NO_LABELS, Goal, goal_of, image_draws
from jcseg_jax.calibration.inputs import forms
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.fits import move_offsets, vector_scaling
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import Report
from jcseg_jax.runtime.threads import cores, map_in_threads

_TEMPERATURES = np.append(np.arange(-20, 24) / 20, np.arange(12, 27, 2) / 10)
# A few images place the best temperature badly, so it is pulled to 0 by this over their number.
_TEMPERATURE_PULL = 0.2
# A class in n effective images is pulled to its start by 3 / n^2 + 1 / n + 0.02.
_PULL = (3, 1, 0.02)
_RAREST = 1e-6
_SHARES_OF_MOVE = (0.0, 0.5, 1.0)
# Neighbouring images are often alike, so each fold is a few runs of them.
_FOLDS, _RUNS = 4, 12
# Folds of one video share its quirks, so all beyond logit adjustment looks better than it is: by
# about this much, over the number of independent images. It was measured on held-out videos.
_OPTIMISM = 0.07
_MOST_GROUPS, _RESAMPLES = 48, 200
# The candidates: the argmax, and then for each start each share of its move.
_ARGMAX, _ADJUSTED = 0, 1


def smooth_search(
    data: CalibrationData, experiments: list[CalibrationSettings], report: Report
) -> Iterator[Calibration]:
    search = CrossValidation(data.sample, data.priors)

    def run(settings: CalibrationSettings) -> Calibration:
        goal, draws = goal_of(settings, data.classes), image_draws(settings, data.numbers)
        fit = search.fit(goal, draws, settings.max_sweeps)
        report(f"loss {fit.losses[-1]:.4f}")
        return replace(fit, rows=data.rows, rows_used=min(data.rows, len(data.sample.labels)))

    return map_in_threads(run, experiments, min(cores(), 4))


class _Start(NamedTuple):
    """What no objective changes. A scaling is (2, classes): slopes, and offsets to add."""

    scalings: np.ndarray  # one for each temperature
    counts: np.ndarray  # (temperatures, 3, classes)
    images: int

    def best(self, goal: Goal) -> np.ndarray:
        pull = _TEMPERATURE_PULL / self.images * _TEMPERATURES**2
        return self.scalings[np.argmin(goal.losses(self.counts) + pull)]


class CrossValidation:
    """Experiments that use the same images share their starts, whatever their objectives."""

    def __init__(self, sample: PixelSample, priors: Sequence[float] | None = None) -> None:
        """`priors` are the classes' shares, or numbers, of the pixels that trained the model."""
        self._priors, self._probabilities = priors, forms.are_probabilities(sample.scores)
        scores = forms.logarithms(sample.scores) if self._probabilities else sample.scores
        scores, self._centre, self._unit = _standardised(scores)
        self._sample = sample._replace(scores=scores)
        self._plain = np.array([np.ones(scores.shape[1]), np.zeros(scores.shape[1])])
        self._known: dict[bytes, list[_Start]] = {}
        self._locks: dict[bytes, threading.Lock] = {}

    def fit(self, goal: Goal, draws: Sequence[np.ndarray], steps: int) -> Calibration:
        """`draws` say how often each image counts: in the subset, then in each bootstrap sample."""
        began, (used, *resampled) = time.perf_counter(), draws
        sample = self._sample.drawn(used)
        if not len(images := sample.counted_images()):
            raise InputError(NO_LABELS)
        candidates = self._candidates(goal, used, steps, resampled)
        if len(images) > 1:
            independent = len(images) / sample.redundancy()
            count = min(len(images), int(np.clip(independent, _FOLDS, _MOST_GROUPS)))
            counts = self._held_out_counts(goal, used, np.array_split(images, count), steps)
            votes, expected = _vote(goal, counts, _OPTIMISM * (1 / independent - 1 / len(images)))
            expected["independent_images"] = independent
        else:
            votes, expected = goal.losses(sample.confusions(-candidates)).argsort()[:1], {}
        end = candidates[votes].mean(axis=0)
        path = np.array([candidates[_ARGMAX], candidates[_ADJUSTED], end])
        losses, seconds = goal.losses(sample.confusions(-path)), time.perf_counter() - began
        return Calibration(
            *self._sigmoids(*end),
            search="smooth",
            losses=losses.tolist(),
            expected=expected,
            search_seconds=seconds,
        )

    def _held_out_counts(
        self, goal: Goal, used: np.ndarray, groups: list[np.ndarray], steps: int
    ) -> np.ndarray:
        """(groups of images, candidates, 3, classes), each from a fit without its fold."""
        folds = np.arange(len(groups)) * min(len(groups), _RUNS) // len(groups) % _FOLDS
        sample, counts = self._sample.drawn(used), []
        for fold in np.unique(folds):
            held = [groups[index] for index in np.flatnonzero(folds == fold)]
            draw = used * ~np.isin(np.arange(len(used)), np.concatenate(held))
            sigmoids = -self._candidates(goal, draw, steps)
            counts += [sample.take(np.isin(sample.images, g)).confusions(sigmoids) for g in held]
        return np.array(counts)

    def _candidates(
        self, goal: Goal, draw: np.ndarray, steps: int, resampled: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Scalings whose middle slope is 1, so that they can be averaged."""

        def move_from(start: np.ndarray, sample: PixelSample) -> np.ndarray:
            if not sample.weights.any():  # A bootstrap sample of void images.
                return np.zeros(start.shape[1])
            pull = np.polyval(_PULL, 1 / np.maximum(sample.effective_images(), 1))
            return move_offsets(sample, -start, goal, pull, steps)

        with self._locks.setdefault(key := draw.tobytes(), threading.Lock()):
            if key not in self._known:
                self._known[key] = list(self._starts(self._sample.drawn(draw)))
        scalings = [self._plain]
        for start in (start.best(goal) for start in self._known[key]):
            samples = map(self._sample.drawn, resampled or [draw])
            move = np.mean([move_from(start, sample) for sample in samples], axis=0)
            scalings += [start - [0 * move, share * move] for share in _SHARES_OF_MOVE]
        return np.array([scaling / np.median(scaling[0]) for scaling in scalings])

    def _starts(self, sample: PixelSample) -> Iterator[_Start]:
        pixels = sample.pixels_by_image().sum(axis=0)
        labelled = pixels.clip(pixels[pixels > 0].min()) / pixels.sum()
        # No a and b on probabilities can change a slope. Two classes need only a threshold.
        one_slope = self._probabilities or len(pixels) == 2
        slope, scaled = vector_scaling(sample, np.log(labelled), one_slope)
        plain = slope * self._plain
        if self._priors is None:
            origins = [(plain, labelled)]
            origins += [(scaling, _claimed(sample, scaling)) for scaling in (plain, scaled)]
        else:
            origins = [(scaling, np.array(self._priors)) for scaling in (plain, scaled)]
        for scaling, shares in origins:
            lean = np.log((shares / shares.sum()).clip(_RAREST))
            # A class that the model never saw is not raised.
            lean[shares == 0] = 0
            scalings = scaling - _TEMPERATURES[:, None, None] * [0 * lean, lean]
            yield _Start(scalings, sample.confusions(-scalings), len(sample.counted_images()))

    def _sigmoids(self, slopes: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a and b for the scores as they were given, at the scale that those have."""
        offsets = offsets * self._unit - (slopes - 1) * self._centre
        if self._probabilities:
            return forms.sigmoids_of_probabilities(offsets)
        return -slopes, np.median(offsets) - offsets


def _standardised(scores: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Scores whose best is usually 0 and leads by 1; with the centre and the unit taken out."""
    some = scores[:: 1 + len(scores) // 20_000].astype(np.float64)
    second, best = np.partition(some, -2, axis=1)[:, -2:].T
    leads = (best - second)[best > second]
    centre, unit = float(np.median(best)), float(np.median(leads)) if len(leads) else 1.0
    return ((scores - np.float32(centre)) / np.float32(unit)).clip(-1e6, 1e6), centre, unit


def _claimed(sample: PixelSample, scaling: np.ndarray) -> np.ndarray:
    """The model's own idea of the shares, which knows of classes that the labels lack."""
    rows = np.flatnonzero(sample.weights)
    rows, (slopes, offsets) = rows[:: 1 + len(rows) // 30_000], scaling.astype(np.float32)
    return sample.weights[rows] @ softmax(sample.scores[rows] * slopes + offsets, axis=1)


def _vote(goal: Goal, counts: np.ndarray, optimism: float) -> tuple[np.ndarray, dict[str, float]]:
    """The best candidate on each bootstrap sample of the held-out images, and what to expect.

    The best of several looks better than it is. So each sample's choice is judged on the images
    that the sample left out, beside the overall best.
    """
    best_possible = 1 - optimism * (np.arange(counts.shape[1]) > _ADJUSTED)
    scores, groups = best_possible - goal.losses(counts.sum(axis=0)), len(counts)
    draws = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    inside, outside = (
        best_possible - goal.losses(np.tensordot(times.astype(float), counts, 1))
        for times in (draws, draws == 0)
    )
    best, votes = scores.argmax(), inside.argmax(axis=1)
    behind = outside[np.arange(_RESAMPLES), votes] - outside[:, best]
    expected = {
        "argmax": scores[_ARGMAX],
        "logit_adjustment": scores[_ADJUSTED],
        "calibrated": scores[best] + min(0, behind[(draws == 0).any(axis=1)].mean()),
        "error": np.std(inside[:, best] - inside[:, _ARGMAX]),
    }
    return votes, {name: float(value) for name, value in expected.items()}
