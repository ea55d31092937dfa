"""A data set of scores, as the search reads it."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.inputs.forms import are_probabilities, two_classes
from jcseg_jax.calibration.inputs.score_files import ScoredImage
from jcseg_jax.calibration.inputs.sources import images_from
from jcseg_jax.calibration.labelling import fused_scores, row_scores
from jcseg_jax.calibration.search.searches import Fit, fit_calibrations
from jcseg_jax.calibration.upsampling import enlarge
from jcseg_jax.config.settings import CalibrationSettings, ScoreForm
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log, steps

# Superpixel tables are small, so up to this many bytes of them are kept between passes.
_KEPT_BYTES = 2e8
_MOST_ENLARGED = 5e7


class ScoreSet:
    """Images' scores and truth from any of the accepted sources, read one at a time."""

    def __init__(self, scores: Any, labels: Any, tags: Any, form: ScoreForm) -> None:
        self._images = images_from(scores, labels, tags, form)
        self._kept: list[ImageScores] | None = None
        self._first_name, first = next(iter(self._images), ("", None))
        if first is None:
            where = scores if isinstance(scores, str | os.PathLike) else "scores"
            raise InputError(f"{where}: holds no scores. Expected one .npz file or array an image.")
        self._channels = first.scores.shape[2]
        self.classes = max(2, self._channels)
        self.dense = first.superpixels is None or first.pixel_scores is not None
        self.weak = first.labels is None
        self._priors = form.priors
        if form.priors is not None and (len(form.priors) != self.classes or not any(form.priors)):
            raise InputError(f"priors: expected {self.classes} numbers, not all zero.")
        self._form = {
            "channels_first": form.channels_first,
            "one_channel": self._channels == 1,
            "probabilities": first.superpixels is None
            and all(are_probabilities(image.scores) for _, image in self._images),
        }

    def fit(self, all_settings: Sequence[CalibrationSettings]) -> list[Fit]:
        names = [str(index) for index in range(self.classes)]
        with steps("calibration sweeps") as report:
            fits = fit_calibrations(
                self.rows, names, all_settings, dense=self.dense, priors=self._priors, report=report
            )
        report_sampling(fits[0].calibration)
        return [Fit(replace(one, form=dict(self._form)), counts) for one, counts in fits]

    def rows(self) -> Iterator[ImageScores]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, room = [], -1 if self.dense else _KEPT_BYTES
        for name, image in self._images:
            rows = self._rows_of(name, image)
            room -= 2 * rows.scores.nbytes
            if room >= 0:
                kept.append(rows)
            yield rows
        self._kept = kept if room >= 0 else None

    def _rows_of(self, name: str, image: ScoredImage) -> ImageScores:
        if image.scores.shape[2] != self._channels:
            raise InputError(
                f"{name}: has {image.scores.shape[2]} classes, but {self._first_name} has "
                f"{self._channels}. All images need the same classes, on the last axis or, with "
                "channels_first, on the first."
            )
        if (image.labels is None) != self.weak or (self.weak and image.tags is None):
            raise InputError(f"{name}: every image needs 'labels', or every image 'tags'.")
        if image.superpixels is not None and image.pixel_scores is None:
            if image.labels is None or image.parents is None:
                return ImageScores(row_scores(image), tags=image.tags)
            scores = row_scores(image)
            pairs = image.superpixels.astype(np.int64) * self.classes + image.labels
            counts = np.bincount(pairs[image.labels >= 0], minlength=scores.size)
            return ImageScores(scores, counts.reshape(scores.shape).astype(np.int32))

        grid = image.scores if image.pixel_scores is None else fused_scores(image)
        grid = two_classes(grid, self._form["probabilities"])
        if image.labels is None:
            superpixels = image.superpixels
            if superpixels is not None and superpixels.size * self.classes <= _MOST_ENLARGED:
                grid = enlarge(grid, superpixels.shape)
            return ImageScores(grid.reshape(-1, self.classes), tags=image.tags)
        if grid.shape[:2] == image.labels.shape:
            return ImageScores(grid.reshape(-1, self.classes), labels=image.labels.ravel())
        return ImageScores(grid, labels=image.labels.ravel(), shape=image.labels.shape)


def report_sampling(fit: Calibration) -> None:
    if fit.rows_used < fit.rows and fit.search != "smooth":
        log.warning(
            f"To stay within calibration.memory_gb, the search used {fit.rows_used:,} of "
            f"{fit.rows:,} rows, sampled by class. The losses reported are over all rows."
        )
