"""A data set of scores, as the search reads it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jcseg_jax.calibration.calibration import fused_scores, row_scores
from jcseg_jax.calibration.score_files import ScoredImage, check_scores, read_scores
from jcseg_jax.calibration.search.assembly import ImageScores
from jcseg_jax.calibration.search.fitting import FittedSigmoids, fit_calibrations
from jcseg_jax.calibration.search.planning import blend_of
from jcseg_jax.calibration.upsampling import enlarge
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.data.files import find_files
from jcseg_jax.data.images import resize_labels
from jcseg_jax.errors import InputError
from jcseg_jax.regions import Forest
from jcseg_jax.runtime.progress import log, steps, track

# Superpixel tables are small, so up to this many bytes of them are kept between passes.
_KEPT_BYTES = 2e8
_MOST_ENLARGED = 5e7


class ScoreSet:
    """Images' scores and truth from any of the accepted sources, read one at a time."""

    def __init__(self, scores: Any, labels: Any = None, tags: Any = None) -> None:
        if isinstance(scores, str | os.PathLike):
            self._items: Sequence[Any] = find_files(Path(scores), (".npz",))
        else:
            indexable = hasattr(scores, "__getitem__") and hasattr(scores, "__len__")
            self._items = (
                [scores] if isinstance(scores, Mapping) else scores if indexable else [*scores]
            )
        if not len(self._items):
            where = scores if isinstance(scores, str | os.PathLike) else "scores"
            raise InputError(f"{where}: holds no scores. Expected one .npz file or array an image.")
        self._truth = {k: v for k, v in (("labels", labels), ("tags", tags)) if v is not None}
        for name, values in self._truth.items():
            if len(values) != len(self._items):
                raise InputError(f"There are {len(self._items)} scores but {len(values)} {name}.")
        self._kept: dict[int, ImageScores] = {}
        self._kept_bytes = 0
        first = self._read(0)
        self.classes = first.scores.shape[2]
        self.dense = first.superpixels is None or first.pixel_scores is not None
        self.weak = first.labels is None

    def fit(self, all_settings: Sequence[CalibrationSettings]) -> list[FittedSigmoids]:
        for settings in all_settings:
            blend_of(settings, self.weak)
        names = [str(index) for index in range(self.classes)]
        with steps("calibration sweeps") as report:
            fits = fit_calibrations(self.rows, names, all_settings, dense=self.dense, report=report)
        report_sampling(fits[0])
        return fits

    def rows(self) -> Iterator[ImageScores]:
        for index in track(range(len(self._items)), "read scores"):
            rows = self._kept.get(index) or self._rows_of(index)
            if not self.dense and index not in self._kept and self._kept_bytes < _KEPT_BYTES:
                self._kept[index] = rows
                self._kept_bytes += 2 * rows.scores.nbytes
            yield rows

    def _name(self, index: int) -> str:
        item = self._items[index]
        return str(item) if isinstance(item, str | os.PathLike) else f"image {index}"

    def _read(self, index: int) -> ScoredImage:
        item = self._items[index]
        if isinstance(item, str | os.PathLike):
            item = read_scores(Path(item))
            if not self._truth:
                return item
            item = item._asdict()
        arrays = dict(item) if isinstance(item, Mapping) else {"scores": item}
        truth = {name: values[index] for name, values in self._truth.items()}
        return check_scores(arrays | truth, self._name(index))

    def _rows_of(self, index: int) -> ImageScores:
        image, name = self._read(index), self._name(index)
        if image.scores.shape[2] != self.classes:
            raise InputError(
                f"{name}: has {image.scores.shape[2]} classes, but {self._name(0)} has "
                f"{self.classes}. All images need the same classes, on the last axis."
            )
        if (image.labels is None) != self.weak or (self.weak and image.tags is None):
            raise InputError(f"{name}: every image needs 'labels', or every image 'tags'.")
        image = image if image.pixel_scores is None else _as_dense(image)
        scores = row_scores(image)
        if image.labels is None:
            return ImageScores(scores, tags=image.tags)
        if image.superpixels is None or image.parents is None:
            return ImageScores(scores, labels=image.labels.ravel())
        return ImageScores(
            scores, Forest(image.superpixels, image.parents).count(image.labels, self.classes)
        )


def _as_dense(image: ScoredImage) -> ScoredImage:
    """Fused scores at full size, or at their own size if that would take too much memory."""
    assert image.superpixels is not None
    scores, labels = fused_scores(image), image.labels
    if image.superpixels.size * scores.shape[2] <= _MOST_ENLARGED:
        scores = enlarge(scores, image.superpixels.shape)
    labels = None if labels is None else resize_labels(labels, scores.shape)
    return ScoredImage(scores, None, None, labels, image.tags)


def report_sampling(fit: FittedSigmoids) -> None:
    if fit.rows_used < fit.rows:
        log.warning(
            f"To stay within calibration.memory_gb, the search used {fit.rows_used:,} of "
            f"{fit.rows:,} rows, sampled by class. The losses reported are over all rows."
        )
