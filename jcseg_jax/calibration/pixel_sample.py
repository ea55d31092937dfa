"""A weighted sample of labelled pixels, in which rare classes have more than their share."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.image_scores import (
    ALL_VOID,
    ImageScores,
    RowSource,
    best_classes,
    count_labels,
)
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import THIS_HOST, Devices

# Beyond this, which images there are matters far more than which of their pixels.
_MOST_ROWS, _MOST_SCORES = 200_000, 6_000_000
_FEWEST_ROWS = 500
_BYTES_PER_SCORE = 40  # at the search's peak


class PixelSample(NamedTuple):
    scores: np.ndarray  # (rows, classes)
    labels: np.ndarray
    weights: np.ndarray  # how many pixels each row stands for
    images: np.ndarray  # the number of each row's image

    def take(self, rows: np.ndarray) -> "PixelSample":
        return PixelSample(*(column[rows] for column in self))

    def confusions(self, sigmoids: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `ImageScores.confusions`, with whole weights in place of the sample's own."""
        predicted = best_classes(self.scores, sigmoids)
        return count_labels(predicted, self.labels, weights, self.scores.shape[1])

    def pixels_by_image(self, weights: np.ndarray) -> np.ndarray:
        """(images, classes)."""
        classes, images = self.scores.shape[1], int(self.images.max()) + 1
        cells = self.images.astype(np.int64) * classes + self.labels
        return np.bincount(cells, weights, images * classes).reshape(images, classes)

    def redundancy(self, weights: np.ndarray) -> float:
        """How many images in a row tell as much as one. Frames of a video tell little each.

        It follows from the correlation of each image's class shares with the next one's.
        """
        pixels = self.pixels_by_image(weights)
        pixels = pixels[pixels.any(axis=1)]
        roots = np.sqrt(pixels / pixels.sum(axis=1, keepdims=True))
        roots -= roots.mean(axis=0)
        correlation = max(0, np.sum(roots[1:] * roots[:-1]) / (np.sum(roots**2) + 1e-12))
        return float((1 + correlation) / (1 - correlation))

    def effective_images(self, weights: np.ndarray) -> np.ndarray:
        """For each class: as many independent images with equal parts of it would tell as much."""
        pixels = self.pixels_by_image(weights)
        equal = pixels.sum(axis=0) ** 2 / np.maximum((pixels**2).sum(axis=0), 1)
        return equal / self.redundancy(weights)


def sampling_strides(pixels: np.ndarray, memory_bytes: float = np.inf) -> np.ndarray:
    """One in how many of each class's pixels is kept. Its rows grow with the root of its pixels."""
    rows = min(_MOST_ROWS, min(_MOST_SCORES, memory_bytes / _BYTES_PER_SCORE) / len(pixels))
    rows = max(rows, _FEWEST_ROWS)
    if pixels.sum() <= rows:
        return np.ones(len(pixels), np.int64)
    wanted = rows * np.sqrt(pixels) / np.sqrt(pixels).sum()
    return np.maximum(1, np.round(pixels / np.maximum(wanted, 1))).astype(np.int64)


def draw_sample(
    source: RowSource, classes: int, memory_bytes: float, devices: Devices = THIS_HOST
) -> tuple[PixelSample, np.ndarray, int]:
    """A sample of all hosts' images, their numbers from 1, and how many labelled rows they have."""
    pixels, labelled = np.zeros(classes, np.int64), 0
    for image in source():
        pixels += _pixels_of(image, classes)
        labelled += int(np.count_nonzero(image.strata() >= 0))
    pixels, labelled = devices.total(pixels), int(devices.total(np.array(labelled)))
    if not labelled:
        raise InputError(ALL_VOID)
    strides, parts = sampling_strides(pixels, memory_bytes), []
    for position, image in enumerate(source()):
        number = 1 + devices.host + devices.hosts * position
        rows, labels, weights = _draw(image, strides, np.random.default_rng(number))
        parts.append((image.take(rows), labels, weights, np.full(len(rows), number)))
    kinds = np.float32, np.int32, np.int64, np.int32
    columns = [
        np.concatenate(column).astype(kind, copy=False)
        for column, kind in zip(zip(*parts, strict=True), kinds, strict=True)
    ]
    sample = PixelSample(*(devices.gather_in_order(column, columns[3]) for column in columns))
    return sample, np.sort(devices.gather(1 + devices.numbers(len(parts)))), labelled


def _pixels_of(image: ImageScores, classes: int) -> np.ndarray:
    if image.pixels is not None:
        return image.pixels.sum(axis=0, dtype=np.int64)
    return np.bincount(image.strata() + 1, minlength=classes + 1)[1:]


def _draw(
    image: ImageScores, strides: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, their labels and their weights. A superpixel is a candidate for each of its labels."""
    if image.pixels is None:
        labels, chances = image.strata(), np.append(1 / strides, 0)
        rows = np.flatnonzero(random.random(len(labels)) < chances[labels])
        return rows, labels[rows], strides[labels[rows]]
    rows, labels = np.nonzero(image.pixels)
    sizes = image.pixels[rows, labels]
    kept = random.random(len(rows)) * strides[labels] < sizes
    return rows[kept], labels[kept], np.maximum(sizes, strides[labels])[kept]
