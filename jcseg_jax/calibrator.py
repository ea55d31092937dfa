"""Joint calibration of any model's scores: fit, save, load and apply."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from jcseg_jax.calibration.fitting import Fit, fit_calibrations
from jcseg_jax.calibration.planning import blend_of
from jcseg_jax.calibration.propagation import best_class, propagate
from jcseg_jax.calibration.rows import Rows
from jcseg_jax.config import CalibrationSettings
from jcseg_jax.config_files import validate
from jcseg_jax.data.files import find_files
from jcseg_jax.data.scores import ScoredImage, check_scores, read_scores
from jcseg_jax.errors import InputError
from jcseg_jax.progress import log, steps, track
from jcseg_jax.regions import Forest
from jcseg_jax.store.atomic import write_json
from jcseg_jax.text import read_text

FORMAT_VERSION = 1
FILE_NAME = "calibration.json"
# Superpixel tables are small, so up to this many bytes of them are kept between passes.
_KEPT_BYTES = 2e8


@dataclass(frozen=True, eq=False)
class Calibration:
    """Class c's calibrated score is 1 / (1 + exp(a[c] * score + b[c])).

    Attributes:
        loss: The objective on the data that it was fitted to.
        initial_loss: The same for the uncalibrated argmax.
        losses: The loss that the search saw at its start and after each sweep.
        search_seconds: The time of all sweeps, without loading and compilation.
        rows, rows_used: How many pixels or superpixels there were, and how many the search saw.
    """

    a: np.ndarray
    b: np.ndarray
    loss: float | None = None
    initial_loss: float | None = None
    sweeps: int = 0
    search_seconds: float = 0.0
    search: str | None = None
    losses: list[float] = field(default_factory=list)
    rows: int = 0
    rows_used: int = 0

    def apply(self, scores: Any, superpixels: Any = None, parents: Any = None) -> np.ndarray:
        """The (H, W) labels of one image, from dense or region scores, or from an `.npz` file."""
        if isinstance(scores, str | os.PathLike):
            image = read_scores(Path(scores))
        else:
            arrays = {"scores": scores, "superpixels": superpixels, "parents": parents}
            image = check_scores(scores if isinstance(scores, Mapping) else arrays, "apply")
        if image.scores.shape[2] != len(self.a):
            raise InputError(
                f"scores has shape {image.scores.shape}, but the calibration is for {len(self.a)} "
                "classes. The classes go last, not channels-first."
            )
        labels = best_class(_row_scores(image), self.a, self.b)
        dense = image.superpixels is None
        return labels.reshape(image.scores.shape[:2]) if dense else labels[image.superpixels]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.json` file, or `calibration.json` in a folder."""
        write_json(_file_of(path), to_json(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        file = _file_of(path)
        try:
            content = json.loads(read_text(file))
        except json.JSONDecodeError as error:
            raise InputError(f"{file}: is not JSON ({error}). Copy it again.") from None
        return cls(**from_json(content, file))


def to_json(calibration: Calibration) -> dict[str, Any]:
    parameters = {name: np.asarray(getattr(calibration, name)).tolist() for name in "ab"}
    return {"format_version": FORMAT_VERSION} | asdict(calibration) | parameters


def from_json(content: Any, source: Path) -> dict[str, Any]:
    """The fields of a saved calibration."""
    try:
        check_version(content["format_version"], FORMAT_VERSION, source)
        a, b = np.array([content["a"], content["b"]], np.float64)
        if a.ndim != 1 or not np.isfinite([a, b]).all() or (a >= 0).any():
            raise ValueError("a and b must be finite, and every a negative")
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source}: is no saved calibration ({error}). Calibrate again.") from None
    known = content.keys() & Calibration.__dataclass_fields__
    return {name: content[name] for name in known} | {"a": a, "b": b}


def check_version(version: Any, newest: int, source: Path) -> None:
    if version not in range(1, newest + 1):
        raise InputError(
            f"{source}: has format version {version}, and this release reads up to {newest}. "
            "Upgrade jcseg-jax."
        )


def calibrate(scores: Any, labels: Any = None, *, tags: Any = None, **settings: Any) -> Calibration:
    """Fits a sigmoid to each class so that the final labelling is best on an objective.

    Args:
        scores: A folder of `.npz` files, or a sequence of dicts with the same keys, or a sequence
            of dense (H, W, C) arrays. docs/calibration.md has the formats.
        labels: With arrays: (H, W) class indices for each image; -1 is void.
        tags: In place of `labels`: C booleans for each image.
        **settings: Keys of the config's `calibration` section, such as `objective="mean_iou"`.

    Example:
        >>> scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])  # class 1 never wins
        >>> calibrate(scores, [[[0, 1]]]).apply(scores[0]).tolist()
        [[0, 1]]
    """
    checked = validate(CalibrationSettings, settings, "calibration.")
    return calibration_of(ScoreSet(scores, labels, tags).fit([checked])[0])


def calibration_of(fit: Fit) -> Calibration:
    fields = {name: value for name, value in fit._asdict().items() if name != "counts"}
    return Calibration(**fields, sweeps=len(fit.losses) - 1)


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
        self._kept: dict[int, Rows] = {}
        self._kept_bytes = 0
        first = self._read(0)
        self.classes, self.dense = first.scores.shape[2], first.superpixels is None
        self.weak = first.labels is None

    def fit(self, all_settings: Sequence[CalibrationSettings]) -> list[Fit]:
        for settings in all_settings:
            blend_of(settings, self.weak)
        names = [str(index) for index in range(self.classes)]
        with steps("calibration sweeps") as report:
            fits = fit_calibrations(self.rows, names, all_settings, dense=self.dense, report=report)
        report_sampling(fits[0])
        return fits

    def rows(self) -> Iterator[Rows]:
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

    def _rows_of(self, index: int) -> Rows:
        image, name = self._read(index), self._name(index)
        if image.scores.shape[2] != self.classes:
            raise InputError(
                f"{name}: has {image.scores.shape[2]} classes, but {self._name(0)} has "
                f"{self.classes}. All images need the same classes, on the last axis."
            )
        if (image.labels is None) != self.weak or (self.weak and image.tags is None):
            raise InputError(f"{name}: every image needs 'labels', or every image 'tags'.")
        scores = _row_scores(image)
        if image.labels is None:
            return Rows(scores, tags=image.tags)
        if image.superpixels is None or image.parents is None:
            return Rows(scores, labels=image.labels.ravel())
        return Rows(
            scores, Forest(image.superpixels, image.parents).count(image.labels, self.classes)
        )


def report_sampling(fit: Fit) -> None:
    if fit.rows_used < fit.rows:
        log.warning(
            f"To stay within calibration.memory_gb, the search used {fit.rows_used:,} of "
            f"{fit.rows:,} rows, sampled by class. The losses reported are over all rows."
        )


def _row_scores(image: ScoredImage) -> np.ndarray:
    if image.superpixels is None or image.parents is None:
        return image.scores.reshape(-1, image.scores.shape[2])
    return propagate([(image.parents, image.scores, int(image.superpixels.max()) + 1)])[0]


def _file_of(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    return path if path.suffix.lower() == ".json" and not path.is_dir() else path / FILE_NAME
