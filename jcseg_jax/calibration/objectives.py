"""What calibration minimises.

An objective gives each class's part of the loss from that class's counts. To add one, write such
a function and list it below. It must not rise with more hits or fewer false alarms: the exact
search prunes by that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Counts(NamedTuple):
    """Of pixels under full supervision, and of images under weak supervision."""

    hits: Array
    false_alarms: Array
    truth: Array  # how many truly have the class; at least 1
    total: Array  # how many there are in all
    classes: Array  # how many classes occur

    @property
    def misses(self) -> Array:
        return self.truth - self.hits


def class_accuracy(counts: Counts) -> Array:
    return counts.misses / counts.truth / counts.classes


def pixel_accuracy(counts: Counts) -> Array:
    return counts.misses / counts.total


def mean_iou(counts: Counts) -> Array:
    return (1 - counts.hits / (counts.truth + counts.false_alarms)) / counts.classes


def dice(counts: Counts) -> Array:
    wrong = counts.misses + counts.false_alarms
    return wrong / (wrong + 2 * counts.hits) / counts.classes


def area(counts: Counts) -> Array:
    """The relative error of area. It is met and not searched for, so it may break the rule."""
    return jnp.abs(counts.false_alarms - counts.misses) / counts.truth / counts.classes


def hamming(counts: Counts) -> Array:
    """The paper's weak loss: both kinds of error divided by the images that have the class."""
    return (counts.misses + counts.false_alarms) / counts.truth


def balanced_hamming(counts: Counts) -> Array:
    """The mean of the miss rate and the false-alarm rate, so silence is not cheap."""
    without = jnp.maximum(counts.total - counts.truth, 1)
    return (counts.misses / counts.truth + counts.false_alarms / without) / (2 * counts.classes)


Objective = Callable[[Counts], Array]
# The first of each kind is its default.
PIXEL_OBJECTIVES: tuple[Objective, ...] = (class_accuracy, pixel_accuracy, mean_iou, dice, area)
TAG_OBJECTIVES: tuple[Objective, ...] = (balanced_hamming, hamming)
# A grid search for these alone skips counting false alarms.
HITS_ONLY: tuple[Objective, ...] = (class_accuracy, pixel_accuracy)


class Loss(NamedTuple):
    """A weighted blend of objectives on one data set. Classes that never occur add nothing."""

    objectives: tuple[Objective, ...]
    blend: Array
    class_weights: Array
    truth: Array
    total: Array

    def parts(self, hits: Array, false_alarms: Array, of_class: Array) -> Array:
        occurs = self.truth > 0
        classes = jnp.maximum(occurs.sum(), 1)
        weights = self.class_weights * occurs
        weights *= classes / jnp.maximum(ordered_sum(weights), 1e-30)
        counts = (hits, false_alarms, jnp.maximum(self.truth, 1)[of_class], self.total, classes)
        floats = Counts(*(count.astype(jnp.float32) for count in counts))
        blended = sum(self.blend[i] * part(floats) for i, part in enumerate(self.objectives))
        return weights[of_class] * blended

    def value(self, hits: Array, false_alarms: Array) -> Array:
        return ordered_sum(self.parts(hits, false_alarms, jnp.arange(len(self.truth))))


def ordered_sum(values: Array) -> Array:
    """A sum whose rounding is the same however the caller is batched or sharded."""
    values = jnp.pad(values, (0, (1 << (len(values) - 1).bit_length()) - len(values)))
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return values[0]
