"""Scores in any accepted form -> their labels under a calibration."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.calibration.inputs import forms
from jcseg_jax.calibration.inputs.score_files import ScoredImage, check_scores, read_arrays
from jcseg_jax.calibration.upsampling import GridScores, best_class
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.images import resize_labels
from jcseg_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Labeller:
    a: np.ndarray
    b: np.ndarray
    form: Mapping[str, bool]  # of the scores that were calibrated

    def label(
        self, scores: Any, channels_first: bool | None, size: Sequence[int] | None, **forest: Any
    ) -> np.ndarray:
        source, arrays = "apply", {"scores": scores, **forest}
        if isinstance(scores, str | os.PathLike):
            source, arrays = str(scores), read_arrays(Path(scores))
        elif isinstance(scores, Mapping):
            arrays = dict(scores)
        labels, _ = arrays.pop("labels", None), arrays.pop("tags", None)
        if arrays.get("scores") is None or any(
            arrays.get(key) is not None for key in ("superpixels", "parents", "pixel_scores")
        ):
            found = self._label_regions(check_scores(arrays, source))
            return found if size is None else resize_labels(found, _checked_size(size))

        dense = forms.numbers(arrays["scores"], f"{source}: scores")
        first, batch = self._layout(dense.shape, channels_first)
        images = forms.classes_last(dense, first, batch)
        if not len(images):
            raise InputError(f"{source}: scores has shape {dense.shape}, a batch of no images.")
        if size is None and labels is not None:
            size = forms.label_size(np.shape(labels))
        shape = None if size is None else _checked_size(size)
        grids = (check_scores({"scores": image}, source).scores for image in images)
        maps = [self._label_grid(self._as_calibrated(grid), shape) for grid in grids]
        return np.stack(maps) if batch else maps[0]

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

    def _as_calibrated(self, grid: np.ndarray) -> np.ndarray:
        """With a channel for each class, and as logits or probabilities like those calibrated."""
        self._check_classes(grid.shape, max(2, grid.shape[2]))
        if self.form.get("probabilities"):
            if grid.min() < 0 or grid.max() > forms.HIGHEST_PROBABILITY:
                grid = (
                    scipy.special.expit(grid)
                    if grid.shape[2] == 1
                    else scipy.special.softmax(grid, axis=2)
                )
            return forms.two_classes(grid, probabilities=True)
        if self.form and forms.surely_probabilities(grid):
            if np.ptp(self.a):
                raise InputError(
                    "These scores are probabilities, but the calibration needs the logits that "
                    "they came from. Apply it before the softmax, or calibrate probabilities."
                )
            return forms.logarithms(forms.two_classes(grid, probabilities=True))
        return forms.two_classes(grid, probabilities=False)

    def _label_grid(self, grid: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
        if shape is None or shape == grid.shape[:2]:
            return best_class(grid, self.a, self.b)
        return GridScores.of(grid, shape).labels(self.a, self.b).astype(np.int64)

    def _label_regions(self, image: ScoredImage) -> np.ndarray:
        assert image.superpixels is not None
        self._check_classes(image.scores.shape, image.scores.shape[2])
        if image.pixel_scores is not None:
            return self._label_grid(fused_scores(image), image.superpixels.shape)
        return best_class(row_scores(image), self.a, self.b)[image.superpixels]

    def _check_classes(self, shape: tuple[int, ...], classes: int) -> None:
        if classes != len(self.a):
            raise InputError(
                f"An image's scores, with the classes last, have shape {shape}, but the "
                f"calibration is for {len(self.a)} classes. Are they channels-first?"
            )


def row_scores(image: ScoredImage) -> np.ndarray:
    """For each superpixel."""
    from jcseg_jax.calibration.propagation import propagate  # Only regions need JAX.

    assert image.superpixels is not None and image.parents is not None
    return propagate([(image.parents, image.scores, int(image.superpixels.max()) + 1)])[0]


def fused_scores(image: ScoredImage) -> np.ndarray:
    """The pixels' scores plus the regions', at the size of the former."""
    assert image.pixel_scores is not None and image.superpixels is not None
    cells = resize_labels(image.superpixels, image.pixel_scores.shape)
    return image.pixel_scores + np.float32(image.region_weight) * row_scores(image)[cells]


def _checked_size(size: Any) -> tuple[int, int]:
    sides = np.asarray(size)
    whole = sides.shape == (2,) and sides.dtype.kind in "iu"
    if not whole or sides.min() < 1 or sides.prod(dtype=float) > MAX_PIXELS:
        raise InputError(f"size: expected (height, width) in pixels, and got {size}.")
    return int(sides[0]), int(sides[1])
