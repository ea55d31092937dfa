"""A fitted calibration: apply, save and load."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from jcseg_jax.calibration.propagation import best_class, propagate
from jcseg_jax.calibration.score_files import ScoredImage, check_scores, read_scores
from jcseg_jax.calibration.search.fitting import FittedSigmoids
from jcseg_jax.calibration.upsampling import label_bands
from jcseg_jax.config.text import read_text
from jcseg_jax.data.images import resize_labels
from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import write_json

FORMAT_VERSION = 1
FILE_NAME = "calibration.json"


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
        """The (H, W) labels of one image, from arrays, a dict of them, or an `.npz` file."""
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
        if image.pixel_scores is not None and image.superpixels is not None:
            grid, shape = fused_scores(image), image.superpixels.shape
            return label_bands([grid], grid.shape, shape, [(self.a, self.b)])[0].astype(np.int64)
        labels = best_class(row_scores(image), self.a, self.b)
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


def calibration_of(fit: FittedSigmoids) -> Calibration:
    fields = {name: value for name, value in fit._asdict().items() if name != "counts"}
    return Calibration(**fields, sweeps=len(fit.losses) - 1)


def row_scores(image: ScoredImage) -> np.ndarray:
    """For each pixel of dense scores, or for each superpixel."""
    if image.superpixels is None or image.parents is None:
        return image.scores.reshape(-1, image.scores.shape[2])
    return propagate([(image.parents, image.scores, int(image.superpixels.max()) + 1)])[0]


def fused_scores(image: ScoredImage) -> np.ndarray:
    """The pixels' scores plus the regions', at the size of the former."""
    assert image.pixel_scores is not None and image.superpixels is not None
    cells = resize_labels(image.superpixels, image.pixel_scores.shape)
    return image.pixel_scores + np.float32(image.region_weight) * row_scores(image)[cells]


def _file_of(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    return path if path.suffix.lower() == ".json" and not path.is_dir() else path / FILE_NAME
