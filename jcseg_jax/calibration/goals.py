"""What the settings ask of a calibration, checked against the classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.joint.objectives import (
    PIXEL_OBJECTIVES,
    TAG_OBJECTIVES,
    Counts,
    Objective,
    ordered_sum,
)

NO_LABELS = "No image used for calibration has a label or tag. Check the labels."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Goal:
    """An objective that blends others, and weighs the classes."""

    objectives: tuple[Objective, ...] = field(metadata={"static": True})
    blend: Any  # the objectives' weights, which sum to one
    class_weights: Any

    def __call__(self, counts: Counts, labels: Any = slice(None)) -> Any:
        """With `labels`, the counts are those classes', except for `present`."""
        weights = (self.class_weights * counts.present).astype(counts.truth.dtype)
        weights *= counts.classes / ordered_sum(weights)[..., None].clip(min=1e-30)
        parts = (self.blend[index] * part(counts) for index, part in enumerate(self.objectives))
        return weights[labels] * sum(parts)

    def losses(self, counts: np.ndarray, images: int | None = None) -> np.ndarray:
        """For (..., 3, classes) hits, false alarms and truth: of pixels, or of so many images."""
        hits, false_alarms, truth = np.moveaxis(counts.astype(float), -2, 0)
        total = truth.sum(axis=-1, keepdims=True).clip(min=1) if images is None else images
        return self(Counts.of(hits, false_alarms, truth, total)).sum(axis=-1)


def goal_of(settings: CalibrationSettings, classes: Sequence[str], weak: bool = False) -> Goal:
    """Refuses all that does not suit these classes and labels."""
    if floors_of(settings, classes).any() and weak:
        raise InputError("calibration: min_recall and min_precision need pixel labels, not tags.")
    objectives = TAG_OBJECTIVES if weak else PIXEL_OBJECTIVES
    names = [objective.__name__ for objective in objectives]
    chosen = settings.objective or names[0]
    weights = {chosen: 1.0} if isinstance(chosen, str) else chosen
    for name in weights.keys() - names:
        raise InputError(
            f"calibration.objective: '{name}' is no objective for "
            f"{'image tags' if weak else 'pixel labels'}. {suggestion(name, names)}"
        )
    blend = np.array([weights.get(name, 0) for name in names], np.float32)
    return Goal(objectives, blend / blend.sum(), class_weights_of(settings, classes))


def class_weights_of(settings: CalibrationSettings, classes: Sequence[str]) -> np.ndarray:
    given = settings.class_weights or {}
    if isinstance(given, dict):
        named = {str(name): weight for name, weight in given.items()}
        for name in named.keys() - classes:
            raise _no_class("class_weights", name, classes)
        given = [named.get(name, 1.0) for name in classes]
    if len(given) != len(classes) or not any(given):
        raise InputError(
            f"calibration.class_weights: expected {len(classes)} weights, not all zero; "
            f"got {given}."
        )
    return np.array(given, np.float32)


def floors_of(settings: CalibrationSettings, classes: Sequence[str]) -> np.ndarray:
    """(2, classes): on recall and on precision. A name goes before an index."""
    places = {str(index): index for index in range(len(classes))}
    places |= {name: index for index, name in enumerate(classes)}
    floors = np.zeros((2, len(classes)))
    for row, key in enumerate(("min_recall", "min_precision")):
        for name, floor in (getattr(settings, key) or {}).items():
            if (place := places.get(str(name))) is None:
                raise _no_class(key, str(name), classes)
            if floors[row, place] not in (0, floor):
                raise InputError(
                    f"calibration.{key}: '{classes[place]}' has one floor by its name, and another "
                    "by its index. Remove one."
                )
            floors[row, place] = floor
    return floors


def _no_class(key: str, name: str, classes: Sequence[str]) -> InputError:
    return InputError(f"calibration.{key}: there is no class '{name}'. {suggestion(name, classes)}")


def image_draws(settings: CalibrationSettings, numbers: np.ndarray) -> list[np.ndarray]:
    """How often each image number counts: in the subset, and then in each bootstrap sample."""
    random = np.random.default_rng(settings.seed)
    used = random.permutation(numbers)[: max(1, round(settings.subset * len(numbers)))]
    samples = [used, *(random.choice(used, len(used)) for _ in range(settings.bootstraps))]
    return [np.bincount(drawn, minlength=numbers[-1] + 1).astype(np.int32) for drawn in samples]
