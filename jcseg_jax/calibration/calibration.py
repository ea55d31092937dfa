"""A fitted calibration: apply, save and load."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from jcseg_jax.calibration import forms
from jcseg_jax.calibration.propagation import best_class, propagate
from jcseg_jax.calibration.score_files import ScoredImage, check_scores, read_arrays
from jcseg_jax.calibration.search.fitting import FittedSigmoids
from jcseg_jax.calibration.upsampling import label_bands
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.config.text import read_text
from jcseg_jax.data.images import resize_labels
from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import write_json

FORMAT_VERSION = 1
FILE_NAME = "calibration.json"
_EXPECTED = ("argmax", "logit_adjustment", "calibrated", "error")
_SMALLEST_GAIN, _FEW_IMAGES = 0.001, 8


@dataclass(frozen=True, eq=False)
class Calibration:
    """Class c's calibrated score is 1 / (1 + exp(a[c] * score + b[c])).

    Attributes:
        loss: The objective on the data that it was fitted to.
        initial_loss: The same for the uncalibrated argmax.
        losses: The loss that the search saw at its start and after each sweep.
        search_seconds: The time of all sweeps, without loading and compilation.
        rows, rows_used: How many pixels or superpixels there were, and how many the search saw.
        expected: From the smooth search: the objective's metric to expect on new images under the
            `argmax`, under `logit_adjustment` and `calibrated`, the standard `error` of the
            gain, and how many `independent_images` that rests on. Printing says it in words.
        form: Whether the scores were `channels_first`, `one_channel` and `probabilities`.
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
    expected: dict[str, float] = field(default_factory=dict)
    form: dict[str, bool] = field(default_factory=dict)

    @property
    def expected_gain(self) -> float | None:
        """Over the argmax, on new images: 0 if there is no clear one, None if it is unknown."""
        if not self.expected:
            return None
        gain = self.expected["calibrated"] - self.expected["argmax"]
        return gain if gain > max(self.expected["error"], _SMALLEST_GAIN) else 0.0

    def __str__(self) -> str:
        if self.loss is None or self.initial_loss is None:
            return repr(self)
        fitted = f"Loss {self.initial_loss:.4f} -> {self.loss:.4f} on the images given."
        if self.expected_gain is None:
            return f"{fitted} The gain on new images was not estimated, and may be smaller."
        plain, adjusted, ours, error = (100 * self.expected[name] for name in _EXPECTED)
        verdict = (
            f"Expect a gain of {ours - plain:.1f} points over the argmax (standard error "
            f"{error:.1f}), and {ours - adjusted:+.1f} beside logit adjustment."
            if self.expected_gain
            else "There is no gain to expect: the argmax is as good, as far as these images show."
        )
        if (images := self.expected.get("independent_images", np.inf)) < _FEW_IMAGES:
            verdict += (
                f" The images count as only {max(images, 1):.0f} independent ones, so this may not "
                "hold for others. Add more varied images."
            )
        return (
            f"{fitted}\nOn new images, by cross-validation: argmax {plain:.1f}%, logit adjustment "
            f"{adjusted:.1f}%, calibrated {ours:.1f}%.\n{verdict}"
        )

    def apply(
        self,
        scores: Any,
        superpixels: Any = None,
        parents: Any = None,
        *,
        channels_first: bool | None = None,
        size: Sequence[int] | None = None,
    ) -> np.ndarray:
        """The (H, W) labels of an image, or (N, H, W) of a batch.

        Args:
            scores: An array, a dict of arrays or an `.npz` file, in a form that `calibrate` takes.
            channels_first: By default, as in the scores that were calibrated.
            size: The (H, W) to which dense scores are enlarged. By default that of the `labels`
                in a dict or a file, or else the scores' own.
        """
        source, arrays = "apply", {"scores": scores, "superpixels": superpixels, "parents": parents}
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
                grid = expit(grid) if grid.shape[2] == 1 else softmax(grid, axis=2)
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
        return label_bands([grid], grid.shape, shape, [(self.a, self.b)])[0].astype(np.int64)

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
        expected, form = (content.get(key, {}) for key in ("expected", "form"))
        if not isinstance(expected, dict) or not isinstance(form, dict):
            raise ValueError("expected and form must be objects")
        if expected and not all(
            isinstance(expected[k], int | float) for k in {*_EXPECTED, *expected}
        ):
            raise ValueError("expected must hold numbers")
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


def calibration_of(fit: FittedSigmoids, form: Mapping[str, bool] | None = None) -> Calibration:
    fields = {name: value for name, value in fit._asdict().items() if name != "counts"}
    return Calibration(**fields, sweeps=len(fit.losses) - 1, form=dict(form or {}))


def row_scores(image: ScoredImage) -> np.ndarray:
    """For each superpixel."""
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


def _file_of(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    return path if path.suffix.lower() == ".json" and not path.is_dir() else path / FILE_NAME
