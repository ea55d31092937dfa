"""Scores in any accepted form -> their labels under a calibration."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.calibration.inputs import forms
from jcseg_jax.calibration.inputs.score_files import ScoredImage, check_scores
from jcseg_jax.calibration.upsampling import GridScores, best_class
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.images import resize_labels
from jcseg_jax.errors import InputError


class ScoreLabeller(NamedTuple):
    a: Any
    b: Any
    form: Mapping[str, bool]  # of the scores that were calibrated
    source: str  # for errors

    def label(
        self, arrays: dict[str, Any], channels_first: bool | None, size: Sequence[int] | None
    ) -> Any:
        """Under JAX's transformations, it can check shapes but no values."""
        traced = _is_traced(self.a, self.b, *arrays.values())
        labels, _ = arrays.pop("labels", None), arrays.pop("tags", None)
        if not forms.is_dense(arrays):
            image = ScoredImage(**arrays) if traced else check_scores(arrays, self.source)
            self._check_classes(image.scores)
            scores, superpixels = coarse_scores(image), image.superpixels
            if image.pixel_scores is None:
                best = self._best(scores[None], None, traced)[0][superpixels]
            else:
                best = self._best(scores, superpixels.shape, traced)
            return best if size is None else resize_labels(best, _checked_size(size))

        dense = arrays["scores"]
        dense = dense if traced else forms.numbers(dense, f"{self.source}: scores")
        first, batch = self._layout(dense.shape, channels_first)
        images = forms.classes_last(dense, first, batch)
        if not len(images):
            raise InputError(
                f"{self.source}: scores has shape {dense.shape}, a batch of no images."
            )
        if size is None and labels is not None:
            size = forms.label_size(np.shape(labels))
        shape = None if size is None else _checked_size(size)
        if traced:
            self._check_classes(images[0])
            images = forms.two_classes(images, self.form.get("probabilities", False))
            maps = self._best(images, shape, traced)
        else:
            maps = np.stack([self._best(self.as_calibrated(grid), shape) for grid in images])
        return maps if batch else maps[0]

    def _layout(self, shape: tuple[int, ...], channels_first: bool | None) -> tuple[bool, bool]:
        """Whether dense scores are channels-first, and whether they are a batch."""
        channels = (len(self.a), 1) if len(self.a) == 2 else (len(self.a),)
        if len(shape) < 3:
            return False, False
        if channels_first is None:
            only_last = shape[-1] in channels and shape[-3] not in channels
            channels_first = self.form.get("channels_first", False) and not only_last
        has_channels = shape[-3 if channels_first else -1] in channels
        maps_alone = self.form.get("one_channel", False) and not has_channels
        return channels_first, len(shape) == 4 or maps_alone

    def as_calibrated(self, grid: np.ndarray) -> np.ndarray:
        """With a channel for each class, and as logits or probabilities like those calibrated."""
        grid = check_scores({"scores": grid}, self.source).scores
        self._check_classes(grid)
        if self.form.get("probabilities"):
            if grid.min() < 0 or grid.max() > forms.HIGHEST_PROBABILITY:
                return scipy.special.softmax(forms.two_classes(grid, probabilities=False), axis=2)
            return forms.two_classes(grid, probabilities=True)
        if self.form and forms.surely_probabilities(grid):
            if np.ptp(self.a):
                raise InputError(
                    "These scores are probabilities, but the calibration needs the logits that "
                    "they came from. Apply it before the softmax, or calibrate probabilities."
                )
            return forms.logarithms(grid)
        return forms.two_classes(grid, probabilities=False)

    def _best(self, grid: Any, shape: tuple[int, ...] | None, traced: bool = False) -> Any:
        if traced:
            import jax

            size = *grid.shape[:-3], *(shape or grid.shape[-3:-1]), len(self.a)
            grid = jax.image.resize(grid.astype(np.float32), size, "bilinear", antialias=False)
            a, b = (jax.numpy.broadcast_to(values, size) for values in (self.a, self.b))
            return (a * grid + b).argmin(axis=-1)
        if shape is None or shape == grid.shape[:2]:
            return best_class(grid, self.a, self.b)
        return GridScores.of(grid, shape).labels(self.a, self.b).astype(np.int64)

    def _check_classes(self, scores: Any) -> None:
        if max(2, scores.shape[-1]) != len(self.a):
            raise InputError(
                f"An image's scores, with the classes last, have shape {scores.shape}, but the "
                f"calibration is for {len(self.a)} classes. Are they channels-first?"
            )


def coarse_scores(image: ScoredImage) -> Any:
    """For each superpixel or, where the pixels have scores, for each cell of their grid."""
    if image.parents is None:
        return image.scores
    from jcseg_jax.joint.forests import leaf_maxima, top_down_max  # Only regions need JAX.

    if _is_traced(*image):
        best = top_down_max(image.parents, image.scores)
    else:
        best = leaf_maxima(image.parents, image.scores, image.superpixels.max() + 1)
    if image.pixel_scores is None:
        return best
    cells = resize_labels(image.superpixels, image.pixel_scores.shape)
    return image.pixel_scores + (image.region_weight * best).astype(np.float32)[cells]


def _is_traced(*values: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(value, jax.core.Tracer) for value in values)


def _checked_size(size: Any) -> tuple[int, int]:
    sides = np.asarray(size)
    whole = sides.shape == (2,) and sides.dtype.kind in "iu"
    if not whole or sides.min() < 1 or sides.prod(dtype=float) > MAX_PIXELS:
        raise InputError(f"size: expected (height, width) in pixels, and got {size}.")
    return int(sides[0]), int(sides[1])
