"""Weighted rows -> a softmax's kernel and bias.

Strokes are few, and a model can learn them by where they lie. So the penalty is strong, and
cross-validation over whole images or strokes says how far to trust the coarse maps.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Bool, Float, Integer

from jcseg_jax.heads.linear.rows import ANSWER, Rows, Sample, balanced, class_weights, joined

# Scores lean to common classes by the root of their shares, as the decoder's do.
PRIOR_POWER = 0.5
_FEWEST_VALIDATED, _VALIDATED_SHARE, _FOLDS = 512, 1 / 8, 3
# The length of the standardised features of each map, of the bands, and of their filters.
_MAP_GAINS, _BAND_GAIN, _FILTER_GAIN = (1.3, 1.2, 1.2, 1.3, 0.6), 1.2, 1.15
# The backbone is shown three bands, and knows less where there are more.
_FEW_BANDS, _BESIDE_MANY_BANDS = 3, 0.5
# The factors on the two coarsest maps that are tried, and each one's head start in accuracy.
_CONTEXTS, _HEAD_STARTS = np.array([0.35, 1.0, 2.0]), np.array([0, 0.02, 0])
_NOTICEABLE = 0.025
# Answers lie apart, and cannot be learned by their place. Where they tell most, none is tried.
_MOSTLY, _CONTEXT_OF_ANSWERS = 0.5, 1.8
_SURE = 0.9  # the sharpened chance from which a guess is learned
# Among guesses, a class weighs by that power of its count. With more, thin things grow too thin.
_GUESSES_POWER = 0.25
# Answers are the hardest pixels, and some are wrong, so they are fitted less closely.
_PENALTY_OF_A_PATCH, _PENALTY_AMONG_ANSWERS = 0.06, 0.11
_TELLING = 15  # An answer tells as much as so many patches of strokes.
# The fits that label the rims of outlines, and how far a chance within the objects counts against.
_RIM_ROUNDS, _LOOKALIKE = 3, 0.8
_SHARE_ROUNDS, _SHARPENING, _SMALLEST_SHARE = 3, 2.0, 0.01
_MOST_STEPS, _REMEMBERED_STEPS, _TOLERANCE = 60, 8, 0.01


class Softmax(NamedTuple):
    kernel: np.ndarray  # (channels, classes), for features that are standardised by `moments`
    bias: np.ndarray  # for classes of equal shares
    moments: np.ndarray
    shares: np.ndarray  # of the classes in whole images, as estimated; 0 for those without a row

    def chances(self, features: np.ndarray) -> np.ndarray:
        """(rows, classes): those of the head, before they follow the image's edges."""
        mean, spread = self.moments
        kernel = self.kernel / spread[:, None]
        logits = features @ kernel + (self.bias - mean @ kernel)
        prior = PRIOR_POWER * np.log(self.shares.clip(1e-9))
        return scipy.special.softmax(np.where(self.shares > 0, logits + prior, -np.inf), axis=1)


def standardisation(features: np.ndarray, channels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows' moments, and the scales that give each map and the bands their say."""
    bands = (features.shape[1] - sum(channels)) // (len(channels) + 1)
    widths = [*channels, bands, len(channels) * bands]
    gains = np.multiply(_MAP_GAINS, 1 if bands <= _FEW_BANDS else _BESIDE_MANY_BANDS)
    gains = np.repeat([*gains, _BAND_GAIN, _FILTER_GAIN] / np.sqrt(widths), widths)
    # A channel that is flat in the training images must not be blown up in others.
    groups = np.split(features.std(axis=0), np.cumsum(widths)[:-1])
    spread = np.concatenate([group + 0.02 * group.mean() + 1e-3 for group in groups])
    return np.array([features.mean(axis=0), spread], np.float32), (gains / spread).astype("f")


class _Problem:
    def __init__(self, sample: Sample) -> None:
        rows, channels = sample.labelled, sample.channels
        self.moments, scales = standardisation(sample.anywhere.features, channels)
        # The last input is 1, for the bias.
        self.inputs = np.ones((len(rows.labels), len(scales) + 1), np.float32)
        np.subtract(rows.features, self.moments[0], out=self.inputs[:, :-1])
        is_answer = rows.strokes == ANSWER
        patches, told = rows.is_novel[~is_answer].sum(), _TELLING * is_answer.sum()
        # The answers' part of all that is known.
        self.by_answers = float(told / max(patches + told, 1))
        penalty = np.interp(self.by_answers, (0, 1), (_PENALTY_OF_A_PATCH, _PENALTY_AMONG_ANSWERS))
        self.penalty = float(penalty / np.sqrt(max(patches + told, 1)))
        self._sample, self._scales = sample, np.append(scales, np.float32(1))
        self._coarse = slice(sum(channels[:3]), sum(channels))

    def scales(self, context: float) -> np.ndarray:
        """Of the inputs, with that factor on the two coarsest maps."""
        scales = self._scales.copy()
        scales[self._coarse] *= context
        return scales

    def context(self) -> float:
        """A mean of the factors, in which those count most that predict unseen rows best."""
        if self.by_answers > _MOSTLY:
            return _CONTEXT_OF_ANSWERS
        leads = (self._cross_validated(_CONTEXTS) + _HEAD_STARTS) / _NOTICEABLE
        return np.exp(scipy.special.softmax(leads) @ np.log(_CONTEXTS))

    def solved(self, context: float, start: Softmax | None) -> Softmax:
        rows, weights, anywhere, _, classes, *_ = self._sample
        scales, (mean, spread) = self.scales(context), self.moments
        learned = np.bincount(rows.labels, minlength=classes) > 0
        first = np.zeros((1, classes, len(scales)), np.float32)
        if start:
            kernel = start.kernel / start.moments[1, :, None]
            bias = start.bias + self._lean(start.shares) + (mean - start.moments[0]) @ kernel
            first[0, : len(bias)] = np.vstack([kernel, bias]).T / scales
        weights = np.array([weights / weights.sum()], np.float32)
        (solution,), _ = solve(
            first, self.inputs, rows.labels, weights, scales[None], learned[None], self.penalty
        )
        kernel, bias = (solution * scales).T[:-1], solution[:, -1]
        logits = np.where(learned, anywhere.features @ kernel + (bias - mean @ kernel), -np.inf)
        shares = learned * estimate_shares(logits, anywhere.labels, 1 - self.by_answers)
        shares = shares.astype(np.float32)
        return Softmax(kernel * spread[:, None], bias - self._lean(shares), self.moments, shares)

    def _lean(self, shares: np.ndarray) -> np.ndarray:
        """What a fit's bias has of the prior. Answers lie where classes meet, and tell it."""
        return self.by_answers * PRIOR_POWER * np.log(np.where(shares > 0, shares, 1))

    def _cross_validated(self, contexts: np.ndarray) -> np.ndarray:
        """The class accuracy on unseen rows with each context."""
        rows, weights, _, _, classes, *_ = self._sample
        count = max(_FEWEST_VALIDATED, int(_VALIDATED_SHARE * len(weights)))
        chosen = balanced(rows.labels, rows.images, count)
        labels, folds = rows.labels[chosen], _folds(rows)[chosen]
        used = folds != np.arange(_FOLDS)[:, None]
        allowed = np.array([np.bincount(labels, marks, classes) > 0 for marks in used])
        judged = allowed[folds, labels]
        # With one class to judge by, a model that always says it would win.
        if len(np.unique(labels[judged])) < 2:
            return np.zeros(len(contexts))
        totals = np.bincount(rows.labels, weights)
        fold_weights = [_shared_out(totals, labels, weights[chosen] * marks) for marks in used]
        _, logits = solve(
            np.zeros((len(contexts) * _FOLDS, classes, len(self._scales)), np.float32),
            self.inputs[chosen],
            labels,
            np.tile(fold_weights, (len(contexts), 1)),
            np.repeat([self.scales(context) for context in contexts], _FOLDS, axis=0),
            np.tile(allowed, (len(contexts), 1)),
            self.penalty,
        )
        guesses = logits.argmax(axis=1).reshape(len(contexts), _FOLDS, -1)
        hits = guesses[:, folds, np.arange(len(labels))] == labels
        return hits @ _shared_out(np.ones(classes), labels, judged)


def fit_softmax(sample: Sample, start: Softmax | None = None) -> Softmax:
    if sample.rims and len(sample.rims.labels) and np.ptp(sample.labelled.labels):
        sample, start = _with_rims(sample, sample.rims, start)
    problem = _Problem(sample)
    context = problem.context()
    softmax = problem.solved(context, start)
    if not problem.by_answers:
        return softmax
    sample = _with_guesses(_with_answers_moved(sample, softmax), softmax, problem.by_answers)
    return _Problem(sample).solved(context, softmax)


def _with_rims(sample: Sample, rims: Rows, start: Softmax | None) -> tuple[Sample, Softmax | None]:
    """An object ends at its outline, so the rows around it are learned as another class.

    Those that a model still takes for the object's class after it has learned them all so are
    left out. They lie on neighbours that touch it.
    """
    extended, totals = sample, np.bincount(sample.labelled.labels, sample.weights, sample.classes)
    for turn in range(_RIM_ROUNDS):
        start = _Problem(extended).solved(1, start)
        is_neighbour = (start.chances(rims.features).argmax(axis=1) == rims.labels) & (turn > 0)
        guessed = rims._replace(labels=_surroundings(start, sample.labelled, rims))
        guessed = guessed.take(~is_neighbour)
        rows = joined([sample.labelled, guessed])
        weights = np.append(sample.weights, np.full(len(guessed.labels), sample.weights.mean()))
        weights = totals.sum() * _shared_out(totals, rows.labels, weights)
        extended = sample._replace(labelled=rows, weights=weights)
    return extended, start


def _surroundings(softmax: Softmax, labelled: Rows, rims: Rows) -> np.ndarray:
    """Each rim row's likeliest other class. One that is as likely within the objects is not it.

    Or else a live cell's halo would be learned as a dead cell.
    """
    is_other = ~np.eye(len(softmax.shares), dtype=bool) & (softmax.shares > 0)
    members = labelled.labels == np.arange(len(is_other))[:, None]
    within = (members @ softmax.chances(labelled.features) * is_other)[rims.labels]
    around = softmax.chances(rims.features) * is_other[rims.labels]
    around, within = (p / p.sum(axis=1, keepdims=True).clip(1e-30) for p in (around, within))
    return np.where(is_other[rims.labels], around - _LOOKALIKE * within, -1).argmax(axis=1)


def _with_answers_moved(sample: Sample, softmax: Softmax) -> Sample:
    """Each answer becomes a mean of the places around it, weighted by its class's chance there.

    Many lie on an edge, where a pixel shows both classes and an answer slips easily.
    """
    rows, nearby = sample.labelled, sample.nearby
    assert nearby is not None
    is_answer, features = rows.strokes == ANSWER, rows.features.copy()
    chances = softmax.chances(np.concatenate(nearby)).reshape(*nearby.shape[:2], -1)
    odds = chances[np.arange(len(nearby)), :, rows.labels[is_answer]] ** _SHARPENING + 1e-30
    features[is_answer] = np.einsum("ap,apc->ac", odds / odds.sum(axis=1, keepdims=True), nearby)
    return sample._replace(labelled=rows._replace(features=features))


def _with_guesses(sample: Sample, softmax: Softmax, weight: float) -> Sample:
    """Answers are odd pixels, and a few are wrong. Plain pixels that are sure steady the fit."""
    chances = softmax.chances(sample.anywhere.features) ** _SHARPENING
    guessed = sample.anywhere._replace(labels=chances.argmax(axis=1))
    guessed = guessed.take(chances.max(axis=1) > _SURE * chances.sum(axis=1))
    weights = weight * sample.weights.sum() * class_weights(guessed.labels, _GUESSES_POWER)
    rows = joined([sample.labelled, guessed._replace(is_novel=np.zeros(len(weights), bool))])
    return sample._replace(labelled=rows, weights=np.append(sample.weights, weights))


def estimate_shares(logits: np.ndarray, labels: np.ndarray, balance: float = 1) -> np.ndarray:
    """Of the classes among these rows, from their labels or else from a balanced model's logits.

    With no `balance`, the logits lean to common classes already.
    A strong penalty makes logits timid, and unsharpened they would soon leave one class alone.
    Reference: Saerens, Latinne and Decaestecker, Neural Computation 14, 2002.
    """
    chances, shares = scipy.special.softmax(_SHARPENING * logits, axis=1), np.ones(logits.shape[1])
    chances[labels >= 0] = labels[labels >= 0, None] == np.arange(len(shares))
    for _ in range(_SHARE_ROUNDS):
        prior = shares**balance
        shares = prior * (chances.T @ (1 / (chances @ prior))) / len(chances) + _SMALLEST_SHARE
    return shares / shares.sum()


def solve(
    start: Float[np.ndarray, "models classes channels"],
    inputs: Float[np.ndarray, "rows channels"],
    labels: Integer[np.ndarray, " rows"],
    row_weights: Float[np.ndarray, "models rows"],
    gains: Float[np.ndarray, "models channels"],
    allowed: Bool[np.ndarray, "models classes"],
    penalty: float,
) -> tuple[np.ndarray, np.ndarray]:
    """L-BFGS for several models, each of which sees the inputs times its `gains`.

    The loss is the weighted cross-entropy among the allowed classes, plus `penalty / 2 * |w|^2`.
    That is strongly convex, so the gradient proves when it is within 1% of its minimum.
    Gives the weights, and their (models, classes, rows) logits.
    """
    truth = labels == np.arange(start.shape[1])[:, None]
    row_weights, gains, is_near = row_weights[:, None], gains[:, None], False

    def logits_of(weights: np.ndarray) -> np.ndarray:
        products = inputs @ (weights * gains).reshape(-1, inputs.shape[1]).T
        logits = products.T.copy().reshape(*start.shape[:2], -1)
        return logits - np.float32(1e4) * ~allowed[:, :, None]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal is_near
        weights = flat.reshape(start.shape).astype(np.float32)
        logs = scipy.special.log_softmax(logits_of(weights), axis=1)
        loss = penalty / 2 * np.vdot(weights, weights) - np.sum(row_weights * truth * logs)
        errors = (row_weights * (np.exp(logs) - truth)).reshape(-1, len(inputs))
        gradient = gains * (errors @ inputs).reshape(start.shape) + penalty * weights
        is_near = np.vdot(gradient, gradient) <= 2 * penalty * _TOLERANCE * loss
        return float(loss), gradient.ravel()

    def stop_if_near(_: np.ndarray) -> None:
        if is_near:
            raise StopIteration

    result = scipy.optimize.minimize(
        loss_and_gradient,
        start.ravel().astype(float),
        method="L-BFGS-B",
        jac=True,
        callback=stop_if_near,
        options={"maxiter": _MOST_STEPS, "maxcor": _REMEMBERED_STEPS},
    )
    weights = result.x.reshape(start.shape).astype(np.float32)
    return weights, logits_of(weights)


def _shared_out(totals: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, in which the classes that have any keep the proportions `totals`."""
    weights = weights * totals[labels] / np.bincount(labels, weights).clip(1e-30)[labels]
    return (weights / max(weights.sum(), 1e-30)).astype(np.float32)


def _folds(rows: Rows) -> np.ndarray:
    """Runs of whole images if there are enough, and otherwise each class's strokes in turn."""
    images = np.unique(rows.images, return_inverse=True)[1]
    if (count := images.max(initial=0) + 1) >= _FOLDS:
        return images * _FOLDS // count
    keys = np.stack([rows.labels, images, rows.strokes], axis=1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel() % _FOLDS
