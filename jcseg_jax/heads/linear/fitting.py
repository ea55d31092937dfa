"""Rows -> a softmax's kernel and bias. All arrays have fixed sizes, so a refit compiles nothing.

Strokes are few, and a model can learn them by where they lie. So the penalty is strong, and
cross-validation over whole images or strokes says how far to trust the coarse maps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jcseg_jax.heads.linear.rows import Rows, balanced, selected
from jcseg_jax.heads.linear.softmax import Softmax
from jcseg_jax.heads.linear.solver import solve
from jcseg_jax.runtime.devices import pad

_FEWEST_VALIDATED, _VALIDATED_SHARE, _FOLDS = 512, 1 / 8, 3
# The length of the standardised features of each map, of the bands, and of their filters.
_MAP_GAINS, _BAND_GAIN, _FILTER_GAIN = (1.3, 1.2, 1.2, 1.3, 0.6), 1.2, 1.15
# The backbone is shown three bands, and knows less where there are more.
_FEW_BANDS, _BESIDE_MANY_BANDS = 3, 0.5
# The factors on the two coarsest maps that are tried, and each one's head start in accuracy.
_CONTEXTS, _HEAD_STARTS = np.array([0.35, 1.0, 2.0]), np.array([0, 0.02, 0])
_NOTICEABLE = 0.025
_PENALTY_OF_A_PATCH = 0.06
_SHARE_ROUNDS, _SHARPENING, _SMALLEST_SHARE = 3, 2.0, 0.01


class Unseen(NamedTuple):
    """How well labels are predicted by heads that have not learned them."""

    accuracy: float  # the mean over the classes that were judged
    classes: list[int]  # those: each has labels in two folds
    by_images: bool  # whether whole images were left out, and not single strokes


class _Problem(NamedTuple):
    own: Rows
    anywhere: Rows
    moments: np.ndarray
    inputs: np.ndarray
    scales: np.ndarray
    coarse: np.ndarray  # marks the channels of the two coarsest maps
    penalty: np.float32


def fit_softmax(
    parts: Sequence[Rows], channels: Sequence[int], classes: int, start: Softmax | None, size: int
) -> Softmax:
    """From at most `size` of the labelled rows. `channels` are those of the backbone's maps."""
    problem = _problem(parts, channels, size)
    own, anywhere, moments, inputs, scales, coarse, penalty = problem
    accuracies, _ = _cross_validated(problem, classes)
    # A mean of the factors, in which those count most that predict unseen rows best.
    context = np.exp(softmax((accuracies + _HEAD_STARTS) / _NOTICEABLE) @ np.log(_CONTEXTS))
    scales = (np.where(coarse, context, 1) * scales).astype(np.float32)
    learned = np.bincount(own.labels, minlength=classes) > 0
    first = np.zeros((1, classes, len(scales)), np.float32)
    if start:
        kernel = start.kernel / start.moments[1, :, None]
        bias = start.bias + (moments[0] - start.moments[0]) @ kernel
        first[0, : len(bias)] = np.vstack([kernel, bias]).T / scales
    equal = _equal_classes(own.labels, np.ones((1, len(own.labels)), bool), size)
    labels = pad(own.labels, size)
    found, _ = solve(first, inputs, labels, equal, scales[None], learned[None], penalty)
    weights = (np.asarray(found[0]) * scales).T
    kernel, bias = weights[:-1], weights[-1]
    logits = np.where(learned, anywhere.features @ kernel + (bias - moments[0] @ kernel), -np.inf)
    shares = estimate_shares(logits, anywhere.labels) * learned
    return Softmax(kernel * moments[1, :, None], bias, moments, shares.astype(np.float32))


def judge_unseen(
    parts: Sequence[Rows], channels: Sequence[int], classes: int, size: int
) -> Unseen | None:
    """With the plain factor on the coarse maps, since the best of several would flatter."""
    problem = _problem(parts, channels, size)
    accuracies, judged = _cross_validated(problem, classes)
    by_images = len(np.unique(problem.own.images)) >= _FOLDS
    return Unseen(accuracies[_CONTEXTS == 1].item(), judged, by_images) if judged[1:] else None


def estimate_shares(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of the classes among these rows, from their labels or else from a balanced model's logits.

    A strong penalty makes logits timid, and unsharpened they would soon leave one class alone.
    Reference: Saerens, Latinne and Decaestecker, Neural Computation 14, 2002.
    """
    chances, shares = softmax(_SHARPENING * logits, axis=1), np.ones(logits.shape[1])
    chances[labels >= 0] = labels[labels >= 0, None] == np.arange(len(shares))
    for _ in range(_SHARE_ROUNDS):
        shares = shares * (chances.T @ (1 / (chances @ shares))) / len(chances) + _SMALLEST_SHARE
    return shares / shares.sum()


def _problem(parts: Sequence[Rows], channels: Sequence[int], size: int) -> _Problem:
    own, anywhere = selected(parts, size)
    widths, gains = _groups(channels, own.features.shape[1])
    moments = _moments(anywhere.features, widths)
    inputs = np.zeros((size, sum(widths) + 1), np.float32)
    np.subtract(own.features, moments[0], out=inputs[: len(own.labels), :-1])
    inputs[:, -1] = 1
    scales = np.append(np.repeat(gains / np.sqrt(widths), widths) / moments[1], 1)
    coarse = np.append(np.repeat(np.isin(np.arange(len(widths)), (3, 4)), widths), False)
    penalty = np.float32(_PENALTY_OF_A_PATCH / np.sqrt(own.patches.sum()))
    return _Problem(own, anywhere, moments, inputs, scales, coarse, penalty)


def _groups(channels: Sequence[int], total: int) -> tuple[list[int], np.ndarray]:
    bands = (total - sum(channels)) // (len(channels) + 1)
    widths = [*channels, bands, len(channels) * bands]
    maps = np.multiply(_MAP_GAINS, 1 if bands <= _FEW_BANDS else _BESIDE_MANY_BANDS)
    return widths, np.array([*maps, _BAND_GAIN, _FILTER_GAIN])


def _moments(features: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    # A channel that is flat in the training images must not be blown up in others.
    groups = np.split(features.std(axis=0), np.cumsum(widths)[:-1])
    spread = np.concatenate([own + 0.02 * own.mean() + 1e-3 for own in groups])
    return np.array([features.mean(axis=0), spread], np.float32)


def _equal_classes(labels: np.ndarray, used: np.ndarray, size: int) -> np.ndarray:
    """(models, size) weights that sum to 1, and give each class among the used rows as much."""
    weights = np.array([own / np.bincount(labels, own).clip(1)[labels] for own in used])
    return pad(weights / weights.sum(axis=1, keepdims=True).clip(1), size, 1).astype(np.float32)


def _cross_validated(problem: _Problem, classes: int) -> tuple[np.ndarray, list[int]]:
    """The class accuracy on unseen rows with each of `_CONTEXTS`, and the classes that it is of."""
    rows, inputs = problem.own, problem.inputs
    scales = np.where(problem.coarse, _CONTEXTS[:, None], 1) * problem.scales
    size = max(_FEWEST_VALIDATED, int(_VALIDATED_SHARE * len(inputs)))
    chosen = balanced(rows.labels, rows.images, size)
    labels, folds = rows.labels[chosen], _folds(rows)[chosen]
    used = folds != np.arange(_FOLDS)[:, None]
    allowed = np.array([np.bincount(labels, own, classes) > 0 for own in used])
    _, logits = solve(
        np.zeros((len(scales) * _FOLDS, classes, inputs.shape[1]), np.float32),
        pad(inputs[chosen], size),
        pad(labels, size),
        np.tile(_equal_classes(labels, used, size), (len(scales), 1)),
        scales.repeat(_FOLDS, axis=0).astype(np.float32),
        np.tile(allowed, (len(scales), 1)),
        problem.penalty,
    )
    found = np.asarray(logits).argmax(axis=1).reshape(len(scales), _FOLDS, -1)
    judged = allowed[folds, labels]
    hits = found[:, folds, np.arange(len(labels))] == labels
    accuracies = hits @ _equal_classes(labels, judged[None], len(labels))[0]
    judged_classes = np.unique(labels[judged]).tolist()
    # With one class to judge by, a model that always says it would win.
    return accuracies * (len(judged_classes) > 1), judged_classes


def _folds(rows: Rows) -> np.ndarray:
    """Runs of whole images if there are enough, and otherwise each class's strokes in turn."""
    images = np.unique(rows.images, return_inverse=True)[1]
    if images.max() + 1 >= _FOLDS:
        return images * _FOLDS // (images.max() + 1)
    keys = np.stack([rows.labels, images, rows.strokes], axis=1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel() % _FOLDS
