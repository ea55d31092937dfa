"""The smooth search for scores of unknown origin, with its estimate of the gain on new images.

It starts from the best logit adjustments (Menon et al., ICLR 2021): of the scores as they are, and
of their vector scaling. From each start, `b` moves down a smoothed loss. Cross-validation over
images says which points on those paths to average.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jcseg_jax.calibration.inputs.forms import are_probabilities, logarithms
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.offsets import Goal, OffsetDescent
from jcseg_jax.calibration.search.scaling import VectorScaling, standardise
from jcseg_jax.runtime.devices import pad, round_up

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
_PADDING = 2048  # so that samples of similar size share compiled code
# The candidates: the argmax, and then for each start each share of its move.
_ARGMAX, _ADJUSTED = 0, 1


class Validated(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    losses: list[float]  # of the argmax, the start and the result, on the sample
    expected: dict[str, float]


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
        self._priors = priors
        self._probabilities = are_probabilities(sample.scores)
        scores = logarithms(sample.scores) if self._probabilities else sample.scores
        scores, self._centre, self._unit = standardise(scores)
        length = round_up(len(scores), _PADDING)
        self._sample = PixelSample(*(pad(column, length) for column in (scores, *sample[1:])))
        self._images = sample.images  # in order, as they have no padding
        self._classes = scores.shape[1]
        # No a and b on probabilities can change a slope. Two classes need only a threshold.
        self._scaling = VectorScaling(self._sample, self._probabilities or self._classes == 2)
        self._known: dict[bytes, list[_Start]] = {}
        self._locks: dict[bytes, threading.Lock] = {}

    def fit(self, goal: Goal, draws: Sequence[np.ndarray], steps: int) -> Validated:
        """`draws` say how often each image counts: in the subset, then in each bootstrap sample."""
        sample, (used, *resampled) = self._sample, draws
        weights = sample.weights * used[sample.images]
        images = np.unique(sample.images[weights > 0])
        candidates = self._candidates(goal, used, steps, resampled)
        if len(images) > 1:
            independent = len(images) / sample.redundancy(weights)
            count = min(len(images), int(np.clip(independent, _FOLDS, _MOST_GROUPS)))
            groups = np.array_split(images, count)
            counts = self._held_out_counts(goal, used, groups, steps)
            votes, expected = _vote(goal, counts, _OPTIMISM * (1 / independent - 1 / len(images)))
            expected["independent_images"] = independent
        else:
            votes, expected = goal.losses(sample.confusions(-candidates, weights)).argsort()[:1], {}
        end = candidates[votes].mean(axis=0)
        steps_taken = np.array([candidates[_ARGMAX], candidates[_ADJUSTED], end])
        curve = goal.losses(sample.confusions(-steps_taken, weights))
        return Validated(*self._sigmoids(end), curve.tolist(), expected)

    def _held_out_counts(
        self, goal: Goal, used: np.ndarray, groups: list[np.ndarray], steps: int
    ) -> np.ndarray:
        """(groups of images, candidates, 3, classes), each from a fit without its fold."""
        folds = np.arange(len(groups)) * min(len(groups), _RUNS) // len(groups) % _FOLDS
        counts = []
        for fold in np.unique(folds):
            held = [groups[index] for index in np.flatnonzero(folds == fold)]
            draw = used * ~np.isin(np.arange(len(used)), np.concatenate(held))
            sigmoids = -self._candidates(goal, draw, steps)
            for group in held:
                part = self._sample.take(
                    np.arange(*np.searchsorted(self._images, [group[0], group[-1] + 1]))
                )
                counts.append(part.confusions(sigmoids, part.weights * used[part.images]))
        return np.array(counts)

    def _candidates(
        self, goal: Goal, draw: np.ndarray, steps: int, resampled: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Scalings whose middle slope is 1, so that they can be averaged."""
        starts = [start.best(goal) for start in self._starts(draw)]
        found = [self._plain()]
        for start in starts:
            move = np.mean([self._move(start, goal, own, steps) for own in resampled or [draw]], 0)
            found += [start - [0 * move, share * move] for share in _SHARES_OF_MOVE]
        return np.array([scaling / np.median(scaling[0]) for scaling in found])

    def _move(self, start: np.ndarray, goal: Goal, draw: np.ndarray, steps: int) -> np.ndarray:
        sample = self._sample
        weights = sample.weights * draw[sample.images]
        if not weights.any():  # A bootstrap sample of void images.
            return np.zeros(self._classes)
        pull = np.polyval(_PULL, 1 / np.maximum(sample.effective_images(weights), 1))
        return OffsetDescent(sample, -start, goal, steps).move(weights, pull)

    def _starts(self, draw: np.ndarray) -> list[_Start]:
        key = draw.tobytes()
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._known:
                self._known[key] = self._fit_starts(
                    self._sample.weights * draw[self._sample.images]
                )
            return self._known[key]

    def _fit_starts(self, weights: np.ndarray) -> list[_Start]:
        sample = self._sample
        pixels = np.bincount(sample.labels, weights, self._classes)
        labelled = np.log(pixels.clip(pixels[pixels > 0].min()) / pixels.sum())
        slope, scaled = self._scaling.fit(weights, labelled)
        images, starts = len(np.unique(sample.images[weights > 0])), []
        plain = slope * self._plain()
        if self._priors is None:
            origins = [(plain, np.exp(labelled))]
            origins += [(scaling, self._claimed(scaling, weights)) for scaling in (plain, scaled)]
        else:
            origins = [(scaling, np.array(self._priors)) for scaling in (plain, scaled)]
        for scaling, shares in origins:
            lean = np.log((shares / shares.sum()).clip(_RAREST))
            # A class that the model never saw is not raised.
            lean[shares == 0] = 0
            scalings = scaling - _TEMPERATURES[:, None, None] * [0 * lean, lean]
            starts.append(_Start(scalings, sample.confusions(-scalings, weights), images))
        return starts

    def _claimed(self, scaling: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The model's own idea of the shares, which knows of classes that the labels lack."""
        rows = np.flatnonzero(weights)
        rows, (slopes, offsets) = rows[:: 1 + len(rows) // 30_000], scaling.astype(np.float32)
        return weights[rows] @ softmax(self._sample.scores[rows] * slopes + offsets, axis=1)

    def _plain(self) -> np.ndarray:
        return np.array([np.ones(self._classes), np.zeros(self._classes)])

    def _sigmoids(self, scaling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a and b for the scores as they were given, at the scale that those have."""
        slopes, offsets = scaling
        offsets = offsets * self._unit - (slopes - 1) * self._centre
        offsets -= np.median(offsets)
        if self._probabilities:
            return -np.exp(offsets.clip(-60, 60)), np.zeros(self._classes)
        return -slopes, 0 - offsets


def _vote(goal: Goal, counts: np.ndarray, optimism: float) -> tuple[np.ndarray, dict[str, float]]:
    """The best candidate on each bootstrap sample of the held-out images, and what to expect.

    The best of several looks better than it is. So each sample's choice is judged on the images
    that the sample left out, beside the overall best.
    """
    best_possible = 1 - optimism * (np.arange(counts.shape[1]) > _ADJUSTED)
    scores, groups = best_possible - goal.losses(counts.sum(axis=0)), len(counts)
    draws = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    inside, outside = (
        best_possible - goal.losses(np.tensordot(own.astype(float), counts, 1))
        for own in (draws, draws == 0)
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
