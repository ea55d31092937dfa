"""A fitted calibration: apply, save and load."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from jcseg_jax.calibration.inputs.score_files import read_arrays
from jcseg_jax.calibration.labelling import ScoreLabeller
from jcseg_jax.config.text import read_text
from jcseg_jax.errors import InputError, check_version
from jcseg_jax.runtime.importing import after_import
from jcseg_jax.store.atomic import write_json

FORMAT_VERSION = 1
FILE_NAME = "calibration.json"
_EXPECTED = ("argmax", "logit_adjustment", "calibrated", "error")
_SMALLEST_GAIN, _FEW_IMAGES = 0.001, 8


@dataclass(frozen=True, eq=False)
class Calibration:
    """Class c's calibrated score is 1 / (1 + exp(a[c] * score + b[c])).

    It is a pytree of `a` and `b`. A transformed copy keeps `form`, but not the record of the fit.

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
        floors: For each `min_recall` and `min_precision`: its `class`, `metric` and `floor`, the
            `recall` and `precision` to expect, and the `lowest` value that its metric should take.
            That is None where the model had learned the calibration images.
        descent: The `a_start`, `b_start`, `a_grid` and `b_grid` of a coordinate descent.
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
    floors: list[dict[str, Any]] = field(default_factory=list)
    descent: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def plain(cls, classes: int) -> Self:
        """The argmax."""
        return cls(-np.ones(classes), np.zeros(classes))

    @property
    def expected_gain(self) -> float | None:
        """Over the argmax, on new images: 0 if there is no clear one, None if it is unknown."""
        if not self.expected:
            return None
        gain = self.expected["calibrated"] - self.expected["argmax"]
        return gain if gain > max(self.expected["error"], _SMALLEST_GAIN) else 0.0

    def __str__(self) -> str:
        if self.loss is None or self.initial_loss is None:
            return "\n".join(map(about_floor, self.floors)) or repr(self)
        fitted = f"Loss {self.initial_loss:.4f} -> {self.loss:.4f} on the images given."
        if self.floors:
            return "\n".join([fitted, *map(about_floor, self.floors)])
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

        Under `jit` or `vmap` it cannot tell logits from probabilities. Give it the calibrated kind.

        Args:
            scores: An array, a dict of arrays or an `.npz` file, in a form that `calibrate` takes.
            superpixels, parents: The forest, if `scores` is an array of regions' scores.
            channels_first: By default, as in the scores that were calibrated.
            size: The (H, W) to which dense scores are enlarged. By default that of the `labels`
                in a dict or a file, or else the scores' own.

        Example:
            >>> Calibration(-np.ones(2), np.array([1, 0])).apply([[[2, 0], [2, 1.5]]]).tolist()
            [[0, 1]]
        """
        source, arrays = "apply", {"scores": scores, "superpixels": superpixels, "parents": parents}
        if isinstance(scores, str | os.PathLike):
            source, arrays = str(scores), read_arrays(Path(scores))
        elif isinstance(scores, Mapping):
            arrays = dict(scores)
        return ScoreLabeller(self.a, self.b, self.form, source).label(arrays, channels_first, size)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it as JSON.

        Args:
            path: A `.json` file, or a folder for `calibration.json`.

        Example:
            calibration.save("runs/calibration.json")
        """
        write_json(file_of(path), to_json(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads what `save` or `jcseg calibrate` wrote.

        Args:
            path: The `.json` file, or its folder.

        Example:
            labels = Calibration.load("runs/calibration.json").apply(logits)
        """
        file = file_of(path)
        try:
            content = json.loads(read_text(file))
        except json.JSONDecodeError as error:
            raise InputError(f"{file}: is not JSON ({error}). Copy it again.") from None
        return cls(**from_json(content, file))


@after_import("jax")  # Applying a calibration does not need JAX, which is slow to import.
def _register_pytree(jax: Any) -> None:
    jax.tree_util.register_pytree_node(
        Calibration,
        lambda calibration: ((calibration.a, calibration.b), tuple(calibration.form.items())),
        lambda form, sigmoids: Calibration(sigmoids[0], sigmoids[1], form=dict(form)),
    )


def about_floor(floor: dict[str, Any]) -> str:
    figures = "a recall of {recall:.1%} at a precision of {precision:.1%}"
    if floor["lowest"] is None:
        words = f"'{{class}}' has {figures} on images that the model has learned. New ones may "
        words += "fall far below its floor of {floor:.1%}."
    else:
        words = f"For '{{class}}', expect {figures}. On new images of this kind, its "
        words += "{metric} should stay above {lowest:.1%} (floor: {floor:.1%})."
    return words.format_map(floor)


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
        for floor in content.get("floors", ()):
            about_floor(floor)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source}: is no saved calibration ({error}). Calibrate again.") from None
    known = content.keys() & Calibration.__dataclass_fields__
    return {name: content[name] for name in known} | {"a": a, "b": b}


def file_of(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    return path if path.suffix.lower() == ".json" and not path.is_dir() else path / FILE_NAME
