"""Compares an exported file's labels with `predict`'s, and says the result in words."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import onnxruntime

from jcseg_jax.calibration.measures import TITLES, overall
from jcseg_jax.errors import InputError, counted
from jcseg_jax.evaluation.metrics import confusion_matrix, pixel_counts
from jcseg_jax.export.onnx.samples import Sample
from jcseg_jax.runtime.progress import log, track

Predict = Callable[[np.ndarray], np.ndarray]  # from an image to its probabilities
# Rounding turns ties, which an undecided model has many of. It hardly moves probabilities.
_LEAST_AGREEMENT, _MOST_MOVED = 0.995, 0.02


def runner(content: bytes) -> Predict:
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return lambda image: session.run(["probabilities"], {"image": np.ascontiguousarray(image)})[0]


class Check(NamedTuple):
    samples: Sequence[Sample]
    kind: str  # what to call them

    def agreement(self, exported: Predict, model: Predict) -> str:
        """Raises if the file is wrong."""
        images = [sample.image for sample in self.samples[:: -(-len(self.samples) // 4)]]
        odd = [
            image[: round(down * image.shape[0]) | 1, : round(across * image.shape[1]) | 1]
            for image, (down, across) in zip(images, [(0.9, 0.55), (0.45, 0.8)], strict=False)
        ]
        same, moved = [], []
        for image in track(images + odd, "check"):
            found, expected = exported(image), model(image)
            same.append((_labels(found) == _labels(expected)).ravel())
            moved.append(np.abs(found - expected).max(axis=2).mean())
        share = np.concatenate(same).mean()
        words = f"{self._pixels(share, len(images))}, whole and cut to odd sizes"
        if not np.max(moved) < _MOST_MOVED:
            raise InputError(
                f"The export agrees with `predict` on only {words}, so it was not written. This "
                "is a fault of jcseg-jax. Please report it, with your versions of JAX and ONNX."
            )
        if share < _LEAST_AGREEMENT:
            log.warning(
                "The agreement is low, since the model is undecided on these images and rounding "
                "turns its ties. Check it on images of your own with --check."
            )
        return words

    def cost(self, before: Predict, after: Predict, classes: int) -> str:
        changed, total, matrices = 0, 0, np.zeros((2, classes, classes), np.int64)
        for image, truth in track(self.samples, "compare"):
            old, new = _labels(before(image)), _labels(after(image))
            changed, total = changed + np.sum(old != new), total + old.size
            if truth is not None:
                matrices += [confusion_matrix(truth, labels, classes) for labels in (old, new)]
        words = f"changes {self._pixels(changed / total, len(self.samples))}."
        if any(sample.truth is None for sample in self.samples):
            return f"{words} They have no labels, so the loss of accuracy is unknown."
        first, second = (overall(pixel_counts(matrix), tags=False) for matrix in matrices)
        changes = (f"{TITLES[k]} from {100 * first[k]:.1f} to {100 * second[k]:.1f}" for k in first)
        return f"{words} There it takes {', '.join(changes)}."

    def _pixels(self, share: float, images: int) -> str:
        return f"{share:.2%} of the pixels of {counted(images, f'{self.kind} image')}"


def _labels(chances: np.ndarray) -> np.ndarray:
    return np.where(chances.any(axis=2), chances.argmax(axis=2), -1)
