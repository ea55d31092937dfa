"""A weighted sample of labelled pixels, in which rare classes have more than their share."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.image_scores import best_classes, count_labels

# Beyond this, which images there are matters far more than which of their pixels.
_MOST_ROWS, _MOST_SCORES = 200_000, 6_000_000
_FEWEST_ROWS = 500
_BYTES_PER_SCORE = 40  # at the search's peak


class PixelSample(NamedTuple):
    scores: np.ndarray  # (rows, classes)
    labels: np.ndarray
    weights: np.ndarray  # how many pixels each row stands for
    images: np.ndarray  # the number of each row's image

    def take(self, rows: np.ndarray | slice) -> "PixelSample":
        return PixelSample(*(column[rows] for column in self))

    def drawn(self, times: np.ndarray) -> "PixelSample":
        """The sample in which each image counts so many times."""
        return self._replace(weights=self.weights * times[self.images])

    def confusions(self, sigmoids: np.ndarray) -> np.ndarray:
        """As `ImageScores.confusions`."""
        predicted = best_classes(self.scores, sigmoids)
        return count_labels(predicted, self.labels, self.weights, self.scores.shape[1])

    def counted_images(self) -> np.ndarray:
        return np.unique(self.images[self.weights > 0])

    def pixels_by_image(self) -> np.ndarray:
        """(images, classes)."""
        classes, images = self.scores.shape[1], int(self.images.max()) + 1
        cells = self.images.astype(np.int64) * classes + self.labels
        return np.bincount(cells, self.weights, images * classes).reshape(images, classes)

    def redundancy(self) -> float:
        """How many images in a row tell as much as one. Frames of a video tell little each.

        It follows from the correlation of each image's class shares with the next one's.
        """
        pixels = self.pixels_by_image()
        pixels = pixels[pixels.any(axis=1)]
        roots = np.sqrt(pixels / pixels.sum(axis=1, keepdims=True))
        roots -= roots.mean(axis=0)
        correlation = max(0, np.sum(roots[1:] * roots[:-1]) / (np.sum(roots**2) + 1e-12))
        return float((1 + correlation) / (1 - correlation))

    def effective_images(self) -> np.ndarray:
        """For each class: as many independent images with equal parts of it would tell as much."""
        pixels = self.pixels_by_image()
        return pixels.sum(axis=0) ** 2 / (pixels**2).sum(axis=0).clip(1) / self.redundancy()


def sampling_strides(pixels: np.ndarray, memory_bytes: float = np.inf) -> np.ndarray:
    """One in how many of each class's pixels is kept. Its rows grow with the root of its pixels."""
    rows = min(_MOST_ROWS, min(_MOST_SCORES, memory_bytes / _BYTES_PER_SCORE) / len(pixels))
    rows = max(rows, _FEWEST_ROWS)
    if pixels.sum() <= rows:
        return np.ones(len(pixels), np.int64)
    wanted = rows * np.sqrt(pixels) / np.sqrt(pixels).sum()
    return np.maximum(1, np.round(pixels / np.maximum(wanted, 1))).astype(np.int64)
