"""Compares an exported file's labels with `predict`'s, and says the result in words."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import onnxruntime

from jcseg_jax.calibration.measures import TITLES, overall
from jcseg_jax.data.looks import Appearance
from jcseg_jax.errors import InputError, counted
from jcseg_jax.evaluation.metrics import confusion_matrix, pixel_counts
from jcseg_jax.export.onnx.samples import Sample
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track

LEAST_AGREEMENT = 0.995
_MOST_CHECKED_PIXELS = 4_000_000
# Rounding turns ties, which an undecided model has many of. It hardly moves probabilities.
_MOST_MOVED = 0.02


class Check:
    def __init__(self, samples: Sequence[Sample], kind: str, calibration: str, limit: int) -> None:
        side = math.isqrt(min(limit, _MOST_CHECKED_PIXELS))
        self._samples = [
            one.cut(side, side) if math.prod(one.image.shape[:2]) > side**2 else one
            for one in samples
        ]
        self._kind, self._calibration = kind, calibration

    def agreement(self, content: bytes, model: Segmenter) -> str:
        """Raises if the file is wrong."""
        run, few = _runner(content), self._samples[:: -(-len(self._samples) // 4)]
        odd = [
            one.cut(*(round(n * share) | 1 for n, share in zip(one.image.shape, own, strict=False)))
            for one, own in zip(few, ((0.9, 0.55), (0.45, 0.8)), strict=False)
        ]
        same, moved, model = [], [], _unjudging(model)
        for one in track([*few, *odd], "check", len(few) + len(odd)):
            labels, chances = run(one.image)
            expected = model.predict_proba(one.image, self._calibration)
            same.append((labels == np.where(expected.any(2), expected.argmax(2), -1)).ravel())
            moved.append(np.abs(chances - expected).max(axis=2).mean())
        share = float(np.concatenate(same).mean())
        words = f"{_percent(share)} of the pixels of {self._named(few)}, whole and cut to odd sizes"
        if not max(moved) < _MOST_MOVED:
            raise InputError(
                f"The export agrees with `predict` on only {words}, so it was not written. This "
                "is a fault of jcseg-jax. Please report it, with your versions of JAX and ONNX."
            )
        if share < LEAST_AGREEMENT:
            log.warning(
                "The agreement is low, since the model is undecided on these images and rounding "
                "turns its ties. Check it on images of your own with --check."
            )
        return words

    def of_file(self, content: bytes) -> list[np.ndarray]:
        run = _runner(content)
        return self._labels(lambda image: run(image)[0])

    def of_model(self, model: Segmenter) -> list[np.ndarray]:
        return self._labels(partial(_unjudging(model).predict, calibration=self._calibration))

    def cost(self, before: list[np.ndarray], after: list[np.ndarray], classes: int) -> str:
        same = np.concatenate([(a == b).ravel() for a, b in zip(before, after, strict=True)])
        words = (
            f"changes {_percent(1 - same.mean())} of the pixels of {self._named(self._samples)}."
        )
        truths = [one.truth for one in self._samples if one.truth is not None]
        if len(truths) < len(before):
            return f"{words} They have no labels, so the loss of accuracy is unknown."
        matrices = (
            sum(map(partial(confusion_matrix, classes=classes), truths, own))
            for own in (before, after)
        )
        old, new = (overall(pixel_counts(np.asarray(own)), tags=False) for own in matrices)
        changes = (f"{TITLES[k]} from {100 * old[k]:.1f} to {100 * new[k]:.1f}" for k in old)
        return f"{words} There it takes {', '.join(changes)}."

    def _named(self, samples: Sequence[Sample]) -> str:
        return counted(len(samples), f"{self._kind} image")

    def _labels(self, predict: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        return [predict(one.image) for one in track(self._samples, "compare", len(self._samples))]


def _unjudging(model: Segmenter) -> Segmenter:
    """Cut and generated images are unlike the training images, and need no word on that."""
    return model.given(sides=None, appearance=Appearance())


def _runner(content: bytes) -> Callable[[np.ndarray], Sequence]:
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return lambda image: session.run(None, {"image": np.ascontiguousarray(image)})


def _percent(share: float) -> str:
    return f"{100 * share:.2f}%"
