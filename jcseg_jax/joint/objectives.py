"""What calibration minimises.

An objective is a function of `Counts`. It gives each class's part of the loss, or the whole loss.
Those that a config can name are listed at the end. They give parts, take NumPy arrays too, and must
not rise with more hits or fewer false alarms, since the exact search prunes by that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp


class Counts(NamedTuple):
    """For each class: of pixels under full supervision, and of images under weak supervision."""

    hits: Any
    false_alarms: Any
    truth: Any  # how many truly have the class; 1 if none has, so that it can divide
    total: Any  # how many there are in all
    present: Any  # whether any has the class. The parts of the others are ignored.

    @classmethod
    def of(cls, hits: Any, false_alarms: Any, truth: Any, total: Any) -> "Counts":
        return cls(hits, false_alarms, truth + (truth == 0), total, truth > 0)

    @property
    def misses(self) -> Any:
        return self.truth - self.hits

    @property
    def classes(self) -> Any:
        """How many are present."""
        return self.present.sum(axis=-1, keepdims=True).clip(min=1)


Objective = Callable[[Counts], Any]


def evaluate(objective: Objective, counts: Counts) -> Any:
    parts = objective(counts)
    return ordered_sum(jnp.where(counts.present, parts, 0)) if parts.size > 1 else parts.sum()


def ordered_sum(values: Any) -> Any:
    """A sum over the last axis that rounds alike however the caller is batched or sharded."""
    if (half := values.shape[-1] // 2) == 0:
        return values[..., 0]
    total = ordered_sum(values[..., :half] + values[..., half : 2 * half])
    return total + values[..., -1] if values.shape[-1] % 2 else total


def class_accuracy(counts: Counts) -> Any:
    """The paper's loss from pixel labels."""
    return counts.misses / counts.truth / counts.classes


def pixel_accuracy(counts: Counts) -> Any:
    return counts.misses / counts.total


def mean_iou(counts: Counts) -> Any:
    return (1 - counts.hits / (counts.truth + counts.false_alarms)) / counts.classes


def dice(counts: Counts) -> Any:
    wrong = counts.misses + counts.false_alarms
    return wrong / (wrong + 2 * counts.hits) / counts.classes


def area(counts: Counts) -> Any:
    """The relative error of area. It is met and not searched for, so it may break the rule."""
    return abs(counts.false_alarms - counts.misses) / counts.truth / counts.classes


def hamming(counts: Counts) -> Any:
    """The paper's loss from tags: both kinds of error divided by the images that have the class."""
    return (counts.misses + counts.false_alarms) / counts.truth


def balanced_hamming(counts: Counts) -> Any:
    """The mean of the miss rate and the false-alarm rate, so silence is not cheap."""
    without = (counts.total - counts.truth).clip(min=1)
    return (counts.misses / counts.truth + counts.false_alarms / without) / (2 * counts.classes)


# The first of each kind is a config's default.
PIXEL_OBJECTIVES: tuple[Objective, ...] = (class_accuracy, pixel_accuracy, mean_iou, dice, area)
TAG_OBJECTIVES: tuple[Objective, ...] = (balanced_hamming, hamming)
