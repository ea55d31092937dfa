"""One image as the searches read it, and its counts under many calibrations at once."""

from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.calibration.upsampling import GridScores, enlarged_at, label_maps
from jcseg_jax.runtime.kernels import njit

_BLOCK = 256  # rows whose scores stay in the CPU's cache while every calibration reads them
_LABELS_AT_ONCE = 20_000_000


class ImageScores(NamedTuple):
    """A row of scores for each superpixel or pixel, and one kind of truth."""

    scores: np.ndarray  # (rows, classes), or an (h, w, classes) grid to enlarge to the labels
    pixels: Any = None  # (rows, classes): counts of the true labels
    labels: Any = None  # the one true label of each pixel; -1 is void
    tags: Any = None  # (classes,)

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self.scores.ndim == 3:
            return enlarged_at(self.scores, self.labels.shape, rows)
        return self.scores[rows]

    def strata(self) -> np.ndarray:
        """Each row's main true class, or its best class if there are only tags; -1 is void."""
        if self.labels is not None:
            return self.labels.ravel()
        if self.pixels is None:
            return self.scores.argmax(axis=1)
        return np.where(self.pixels.any(axis=1), self.pixels.argmax(axis=1), -1)

    def confusions(self, sigmoids: np.ndarray) -> np.ndarray:
        """(n, 2, classes) values of a and b -> (n, 3, classes) hits, false alarms and truth."""
        step = max(1, _LABELS_AT_ONCE // max(len(self.scores), np.size(self.labels)))
        parts = (sigmoids[at : at + step] for at in range(0, len(sigmoids), step))
        return np.concatenate([self._count(self._predict(part)) for part in parts])

    def _predict(self, sigmoids: np.ndarray) -> np.ndarray:
        if self.scores.ndim == 2:
            return best_classes(self.scores, sigmoids)
        maps = label_maps([GridScores.of(self.scores, self.labels.shape)], sigmoids)
        return maps.reshape(len(maps), -1)

    def _count(self, predicted: np.ndarray) -> np.ndarray:
        classes = self.scores.shape[-1]
        if self.labels is not None:
            return count_labels(predicted, self.labels.ravel(), None, classes)
        if self.pixels is not None:
            rows, labels = np.nonzero(self.pixels)
            return count_labels(predicted.take(rows, 1), labels, self.pixels[rows, labels], classes)
        present = np.zeros((len(predicted), classes), bool)
        np.put_along_axis(present, predicted, True, axis=1)
        tags = np.broadcast_to(self.tags, present.shape)
        return np.stack([present & tags, present & ~tags, tags], axis=1).astype(np.int64)


def best_classes(scores: np.ndarray, sigmoids: np.ndarray) -> np.ndarray:
    """(n, rows) int16: `best_class` for each of n calibrations."""
    scores = scores.view()
    scores.flags.writeable = False  # Fewer kinds of array, so fewer compilations.
    out = np.empty((len(sigmoids), len(scores)), np.int16)
    _best_classes(scores, np.array(sigmoids, np.float64), out)
    return out


def count_labels(
    predicted: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, classes: int
) -> np.ndarray:
    """(n, 3, classes) hits, false alarms and truth, for (n, rows) predictions."""
    counts = np.zeros((len(predicted), 3, classes), np.int64)
    weights = None if weights is None else weights.astype(np.int64)
    _count_labels(predicted, labels.astype(np.int32), weights, counts)
    counts[:, 2] = counts[:1, 2]
    return counts


@njit()
def _best_classes(scores: np.ndarray, sigmoids: np.ndarray, out: np.ndarray) -> None:
    rows, classes = scores.shape
    block, lowest, best = np.zeros((classes, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK, np.int64)
    for first in range(0, rows, _BLOCK):
        count = min(_BLOCK, rows - first)
        for label in range(classes):
            for row in range(count):
                block[label, row] = scores[first + row, label]
        for index in range(len(sigmoids)):
            lowest[:], best[:] = np.inf, 0
            for label in range(classes):
                a, b = sigmoids[index, 0, label], sigmoids[index, 1, label]
                for row in range(_BLOCK):
                    value = a * block[label, row] + b
                    best[row] = label if value < lowest[row] else best[row]
                    lowest[row] = value if value < lowest[row] else lowest[row]
            for row in range(count):
                out[index, first + row] = best[row]


@njit()
def _count_labels(
    predicted: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, counts: np.ndarray
) -> None:
    for index in range(len(predicted)):
        tally, guesses = counts[index], predicted[index]
        for row in range(len(labels)):
            label, guess = labels[row], guesses[row]
            if label >= 0:
                weight = 1 if weights is None else weights[row]
                tally[np.uint8(guess != label), np.uint16(guess)] += weight
                if index == 0:
                    tally[2, label] += weight
