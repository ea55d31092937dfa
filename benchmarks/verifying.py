"""What 300 points say of the predictions of a model that learned strokes on three other images.

The answers are simulated from the masks, and a void pixel is answered with "cannot tell".
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.strokes.trials import mean_iou, trial
from jcseg_jax import draw_sample, fit
from jcseg_jax.sampling.sample import Sample

POINTS, CALIBRATIONS = 300, 20
DRAWS, BAD_DRAWS, FEWER_DRAWS = 1000, 400, 200  # for each of three seeds
CURVE = (50, 100, 200, 600)
_SMALLEST_SHARE, _WRONG = 0.003, 0.03
_DRAWS_PER_POOL = 200  # Reading the predictions takes most of a draw's time.
Arrays = list[np.ndarray]


def measure(data: Path, folder: Path, name: str, seed: int, tuning: bool = False) -> dict[str, Any]:
    """Settings are chosen on the `tuning` trials, with the seeds 10 and 11."""
    chances, masks = _predictions(data, folder, name, seed, tuning)
    judge = _Judge(masks, chances[0].shape[2])
    labels = [image.argmax(axis=2) for image in chances]
    # Sure of itself, and about other pixels. The other never predicts the rarest class.
    displaced = [_normalised(np.roll(image, (37, 61), (0, 1)) ** 3) for image in chances]
    is_seen = np.arange(judge.classes) != np.where(judge.counts, judge.truth, 1).argmin()
    blind = [_normalised((image + 1e-9) * is_seen) for image in chances]
    drawn = list(_samples(chances, POINTS, DRAWS))
    row = {
        "ours": judge.figures(drawn) | {"gain": judge.gain(drawn, chances)},
        "wrong": judge.figures(drawn[::5], looks=1) | {"gain": judge.gain(drawn, chances, looks=1)},
        "checked": judge.figures(drawn[::5], looks=3),
        "labels": judge.figures(_samples(labels, POINTS, FEWER_DRAWS)),
        "displaced": judge.figures(_samples(displaced, POINTS, BAD_DRAWS)),
        "blind": judge.figures(_samples(blind, POINTS, BAD_DRAWS)),
        "mean_iou": mean_iou(masks, labels, judge.classes),
        "best_gain": judge.best_gain(chances),
        **judge.peers(labels),
    }
    for count in CURVE:
        drawn = list(_samples(chances, count, FEWER_DRAWS // 2))
        row[f"from_{count}"] = judge.figures(drawn) | {"gain": judge.gain(drawn, chances)}
    return row


def _predictions(
    data: Path, folder: Path, name: str, seed: int, tuning: bool
) -> tuple[Arrays, Arrays]:
    path = folder / f"{name}_{seed}{'_tuning' * tuning}.npz"
    if not path.exists():
        classes, labelled, strokes, others = trial(data, name, seed, tuning)
        images, names = [image for image, _ in labelled], list(map(str, range(classes)))
        model, arrays = fit(images, strokes, names, cache=folder / "cache"), {}
        for index, (image, mask) in enumerate(others):
            arrays |= {f"probabilities_{index}": model.predict_proba(image), f"mask_{index}": mask}
        np.savez(path, **arrays)
    arrays = list(np.load(path).values())
    return arrays[::2], arrays[1::2]


def _normalised(chances: np.ndarray) -> np.ndarray:
    return chances / chances.sum(axis=2, keepdims=True)


def _samples(predictions: Arrays, count: int, draws: int) -> Iterator[Sample]:
    for seed in range(draws):
        if seed % _DRAWS_PER_POOL == 0:
            empty = replace(draw_sample(predictions, count, seed), drawn=np.empty(0, int))
        yield empty.more(count, seed)


class _Judge:
    def __init__(self, masks: Arrays, classes: int) -> None:
        self.masks, self.classes, self.random = masks, classes, np.random.default_rng(0)
        self.pixels = np.concatenate([mask.ravel() for mask in masks]).astype(int)
        known = self.pixels[self.pixels >= 0]
        self.truth = np.bincount(known, minlength=classes) / len(known)
        self.counts = self.truth > _SMALLEST_SHARE

    def error(self, shares: np.ndarray) -> float:
        return 100 * float(np.mean(abs(shares[..., self.counts] / self.truth[self.counts] - 1)))

    def figures(self, samples: Any, looks: int = 0) -> dict[str, Any]:
        found = [sample.estimate(self._answers(sample, looks), self.classes) for sample in samples]
        share, low, high, _ = np.swapaxes([estimate.shares for estimate in found], 0, 1)
        covered = np.mean((low <= self.truth) & (self.truth <= high), axis=0)
        reach = (high - low)[:, self.counts] / 2 / self.truth[self.counts]
        return {
            "error": self.error(share),
            "coverage": (100 * covered[self.counts]).tolist(),
            "reach": 100 * float(reach.mean()),
        }

    def gain(self, samples: list[Sample], chances: Arrays, looks: int = 0) -> float:
        """Of mean IoU, on every seventh pixel."""
        scores, truth = self._thinned(chances)
        chosen = samples[:: len(samples) // CALIBRATIONS]
        found = (sample.estimate(self._answers(sample, looks)).calibration for sample in chosen)
        after = [mean_iou([truth], [fitted.apply(scores)], self.classes) for fitted in found]
        return float(np.mean(after)) - mean_iou([truth], [scores.argmax(axis=2)], self.classes)

    def best_gain(self, chances: Arrays) -> float:
        """What a line search for each class's factor gains when it is given the masks."""
        scores, truth = (part[:, ::5] for part in self._thinned(chances))

        def quality(factors: np.ndarray) -> float:
            return mean_iou([truth], [(scores * factors).argmax(axis=2)], self.classes)

        best = np.ones(self.classes, np.float32)
        for step in (0.6, 0.3, 0.1):
            for axis in np.eye(self.classes, dtype=np.float32):
                best = max((best * np.exp(step * n * axis) for n in range(-6, 7)), key=quality)
        return quality(best) - quality(np.ones_like(best))

    def peers(self, labels: Arrays) -> dict[str, float]:
        """Olofsson's design gives each predicted class a least number of points, and the rest by
        area. It gets the best of four such numbers, by the truth."""
        width = self.classes + 1
        cells = np.concatenate([image.ravel() for image in labels]) * width + self.pixels % width
        matrix = np.bincount(cells, minlength=self.classes * width).reshape(-1, width) / len(cells)
        counted, matrix = matrix[:, :-1].sum(axis=1), matrix[matrix.any(axis=1)]
        errors = []
        for evenly in (0.25, 0.5, 0.75, 1):
            parts = evenly / len(matrix) + (1 - evenly) * matrix.sum(axis=1)
            counts = np.diff(np.round(POINTS * np.cumsum(parts)), prepend=0).astype(int)
            errors.append(self._stratified(matrix, counts))
        return {
            "counted": self.error(counted / counted.sum()),
            "random": self._stratified(matrix.sum(axis=0, keepdims=True), np.array([POINTS])),
            "olofsson": min(errors),
        }

    def _stratified(self, matrix: np.ndarray, counts: np.ndarray) -> float:
        areas = matrix.sum(axis=1, keepdims=True)
        drawn = self.random.multinomial(counts, matrix / areas, (10 * DRAWS, len(matrix)))
        found = np.sum(drawn * areas / counts[:, None], axis=1)[:, :-1]
        return self.error(found / found.sum(axis=1, keepdims=True))

    def _thinned(self, chances: Arrays) -> tuple[np.ndarray, np.ndarray]:
        scores = np.concatenate([image.reshape(-1, self.classes)[::7] for image in chances])
        return scores[None], np.concatenate([mask.ravel()[::7] for mask in self.masks])[None]

    def _answers(self, sample: Sample, looks: int) -> list[int | None]:
        """With no `looks` they are exact. With three, one that contradicts the map is given again,
        and a third time if those two differ."""
        truth = answers = np.array([self.masks[image][*place] for image, *place in sample.places])
        if looks:
            is_wrong = (self.random.random((3, len(truth))) < _WRONG) & (truth >= 0)
            others = (truth + self.random.integers(1, self.classes, is_wrong.shape)) % self.classes
            answers, second, third = np.where(is_wrong, others, truth)
            is_kept = (answers == sample.points["predicted"]) | (answers == second) | (looks == 1)
            answers = np.where(is_kept, answers, third)
        return [None if answer < 0 else answer for answer in answers.tolist()]
