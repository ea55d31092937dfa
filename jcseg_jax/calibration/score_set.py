"""Any model's scores from files, sequences or iterators, as images that can be read again."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.inputs.forms import are_probabilities, split, two_classes
from jcseg_jax.calibration.inputs.score_files import ScoredImage, check_scores, read_arrays
from jcseg_jax.calibration.labelling import ScoreLabeller, coarse_scores
from jcseg_jax.calibration.search.data import DEFAULT_MEMORY_GB, CalibrationData
from jcseg_jax.calibration.search.searches import Fit, fit_calibrations
from jcseg_jax.calibration.upsampling import enlarge
from jcseg_jax.config.settings import CalibrationSettings, ScoreForm
from jcseg_jax.data.files import find_files
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import track

_SPOOL_IN_MEMORY = 200_000_000  # bytes
_MOST_ENLARGED = 5e7
_ENDED = object()


class ScoreSet:
    """Iterating gives each image's `ImageScores`."""

    def __init__(self, scores: Any, labels: Any, tags: Any, form: ScoreForm) -> None:
        self._form, self._columns = form, _columns(scores, labels, tags)
        self._first: Any = None  # the first image and its name, once it is read
        can_repeat = all(map(_indexable, self._columns.values()))
        self._images = self._read if can_repeat else _Spool(self._read()).read
        if next(self._images(), None) is None:
            where = scores if isinstance(scores, str | os.PathLike) else "scores"
            raise InputError(f"{where}: holds no scores. Expected one .npz file or array an image.")
        assert self._first
        first = self._first[1]
        self.classes: int = max(2, first.scores.shape[2])
        self.weak: bool = first.labels is None
        self._dense: bool = first.parents is None or first.pixel_scores is not None
        if form.priors is not None and (len(form.priors) != self.classes or not any(form.priors)):
            raise InputError(f"priors: expected {self.classes} numbers, not all zero.")
        if can_repeat and not self._dense:  # Forests are slow to read, and their rows are small.
            self._images = _Spool(self._read()).read
        probabilities = (are_probabilities(image.scores) for image in self._images())
        self._traits: dict[str, bool] = {
            "channels_first": form.channels_first,
            "one_channel": first.scores.shape[2] == 1,
            "probabilities": first.parents is None and all(probabilities),
        }

    def __iter__(self) -> Iterator[ImageScores]:
        for image in self._images():
            yield image._replace(scores=two_classes(image.scores, self._traits["probabilities"]))

    def fit(self, experiments: Sequence[CalibrationSettings]) -> list[Fit]:
        names = [str(index) for index in range(self.classes)]
        memory_gb = experiments[0].memory_gb or DEFAULT_MEMORY_GB
        data = CalibrationData(self, names, memory_gb, dense=self._dense, priors=self._form.priors)
        fits = fit_calibrations(data, experiments)
        return [Fit(replace(fit, form=dict(self._traits)), counts) for fit, counts in fits]

    def counts_under(self, calibrations: Sequence[Calibration]) -> np.ndarray:
        """(n, 3, classes), of the labels that `apply` gives. All were fitted to the same form."""
        sigmoids = np.array([(fit.a, fit.b) for fit in calibrations])
        # Only with unequal slopes are probabilities refused for logits.
        strictest = max(calibrations, key=lambda fit: np.ptp(fit.a))
        labeller = ScoreLabeller(strictest.a, strictest.b, calibrations[0].form, "scores")

        def as_calibrated(image: ImageScores) -> ImageScores:
            *places, channels = image.scores.shape
            scores = labeller.as_calibrated(image.scores.reshape(-1, places[-1], channels))
            return image._replace(scores=scores.reshape(*places, -1))

        has_regions = self._first[1].parents is not None
        images = self if has_regions else map(as_calibrated, self._images())
        return np.asarray(sum(image.confusions(sigmoids) for image in images))

    def _read(self) -> Iterator[ImageScores]:
        for name, arrays in _named_arrays(self._columns, self._form.channels_first):
            image = check_scores(arrays, name, self._form.void)
            first_name, first = self._first = self._first or (name, image)
            if image.scores.shape[2] != first.scores.shape[2]:
                raise InputError(
                    f"{name}: has {image.scores.shape[2]} classes, but {first_name} has "
                    f"{first.scores.shape[2]}. All images need the same classes, on the last axis "
                    "or, with channels_first, on the first."
                )
            weak = first.labels is None
            if (image.labels is None) != weak or (weak and image.tags is None):
                raise InputError(f"{name}: every image needs 'labels', or every image 'tags'.")
            yield _rows_of(image)


def _rows_of(image: ScoredImage) -> ImageScores:
    scores, labels, superpixels = coarse_scores(image), image.labels, image.superpixels
    classes = scores.shape[-1]
    if labels is None:
        if image.pixel_scores is not None and superpixels.size * classes <= _MOST_ENLARGED:
            scores = enlarge(scores, superpixels.shape)
        return ImageScores(scores.reshape(-1, classes), tags=image.tags)
    if scores.ndim == 2:
        pairs = superpixels.astype(np.int64) * classes + labels
        counts = np.bincount(pairs[labels >= 0], minlength=scores.size)
        return ImageScores(scores, counts.reshape(scores.shape).astype(np.int32))
    is_full_size = scores.shape[:2] == labels.shape
    return ImageScores(scores.reshape(-1, classes) if is_full_size else scores, labels=labels)


def _columns(scores: Any, labels: Any, tags: Any) -> dict[str, Any]:
    """Those that were given, each with one entry for an image or a batch."""
    truths = {"labels": labels, "tags": tags}
    columns = {"scores": scores} | {key: got for key, got in truths.items() if got is not None}
    if isinstance(scores, str | os.PathLike):
        columns["scores"] = find_files(Path(scores), (".npz",))
    elif isinstance(scores, Mapping):
        columns["scores"] = [scores]
    elif hasattr(scores, "ndim") and getattr(labels, "ndim", None) == 2:
        columns = {key: [column] for key, column in columns.items()}
    for key, column in columns.items():
        if not (_indexable(column) or isinstance(column, Iterable)):
            raise InputError(f"{key}: expected one array an image, not {type(column).__name__}.")
        entries = columns["scores"]
        if _indexable(column) and _indexable(entries) and len(column) != len(entries):
            raise InputError(f"There are {len(entries)} scores but {len(column)} {key}.")
    return columns


def _indexable(column: Any) -> bool:
    # PyTorch's IterableDataset inherits a __getitem__ that only raises.
    streams = any(kind.__name__ == "IterableDataset" for kind in type(column).__mro__)
    return hasattr(column, "__getitem__") and hasattr(column, "__len__") and not streams


def _named_arrays(columns: dict[str, Any], channels_first: bool) -> Iterator[tuple[str, dict]]:
    """Each image's arrays, with a name for errors."""
    streams = [
        map(column.__getitem__, range(len(column))) if _indexable(column) else column
        for column in columns.values()
    ]
    count = len(columns["scores"]) if _indexable(columns["scores"]) else None
    for index, row in enumerate(
        track(zip_longest(*streams, fillvalue=_ENDED), "read scores", count)
    ):
        truth = dict(zip(columns, row, strict=True))
        for key in (key for key, value in truth.items() if value is _ENDED):
            raise InputError(f"{key}: ends after {index} entries, before the others.")
        item, name = truth.pop("scores"), f"image {index}"
        if isinstance(item, str | os.PathLike):
            item, name = read_arrays(Path(item)), str(item)
        elif not truth and isinstance(item, tuple | list) and len(item) == 2:
            item = {"scores": item[0], "labels": item[1]}
        arrays = (dict(item) if isinstance(item, Mapping) else {"scores": item}) | truth
        images, batch = split(arrays, channels_first, name), name.replace("image ", "batch ")
        for place, image in enumerate(images):
            yield name if len(images) == 1 else f"{batch}, image {place}", image


class _Spool:
    """Copies of images: in memory at first, and then in a temporary file."""

    def __init__(self, images: Iterable[ImageScores]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._contents = list(map(self._write, images))

    def _write(self, image: ImageScores) -> tuple[int, list[str]]:
        arrays = {key: value for key, value in image._asdict().items() if value is not None}
        start = self._file.tell()
        try:
            for array in arrays.values():
                np.save(self._file, array)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The scores cannot be kept in {tempfile.gettempdir()} while they are calibrated "
                f"({error}). Set TMPDIR to a larger disk."
            ) from None
        return start, list(arrays)

    def read(self) -> Iterator[ImageScores]:
        for start, keys in track(self._contents, "read scores"):
            self._file.seek(start)
            yield ImageScores(**{key: np.load(self._file) for key in keys})
