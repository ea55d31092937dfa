"""A stratified random sample of the pixels of any model's predictions."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jcseg_jax.calibration.inputs.forms import numbers, two_classes
from jcseg_jax.data.answers import CANNOT_TELL, Place, label_of
from jcseg_jax.errors import InputError, counted
from jcseg_jax.sampling.estimate import Estimate
from jcseg_jax.sampling.pool import Patch, gather_pool
from jcseg_jax.sampling.strata import allot, spread, stratified

MOST_CLASSES = 1000
# The pool's own chance then adds a few percent to an estimate's variance, at most.
_POOL_PIXELS, _PIXELS_PER_POINT = 60_000, 100


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Get one from `draw_sample`. It keeps what was predicted, so no later model changes it."""

    pool: np.ndarray
    drawn: np.ndarray  # each point's index in the pool
    group_names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, patches: Iterable[Patch], count: int, seed: int, groups: Iterable[str] = ()
    ) -> Self:
        """The names of the `groups` are read last, so the patches may still add to them."""
        count, seed = _whole(count, "count", 2), _whole(seed, "seed", 0)
        pool = gather_pool(patches, max(_POOL_PIXELS, _PIXELS_PER_POINT * count), seed)
        if count > len(pool):
            raise InputError(f"count: there are only {len(pool):,} pixels. Draw fewer.")
        return cls(stratified(pool, count), np.empty(0, int), tuple(groups)).more(count, seed)

    @cached_property
    def points(self) -> np.ndarray:
        return self.pool[self.drawn]

    @cached_property
    def places(self) -> list[Place]:
        """In a random order, which tells nothing of their predictions."""
        return [Place(*place) for place in self.points[list(Place._fields)].tolist()]

    @property
    def strata(self) -> int:
        """How many there are. As many points, from the first, are one of each."""
        return int(self.pool["stratum"][-1]) + 1

    def more(self, count: int, seed: int = 0) -> Self:
        """The sample with further points after its own. They are drawn blind to the answers.

        Args:
            count: How many to add.
            seed: Another one gives other points.

        Example:
            >>> sample = draw_sample(np.eye(20, dtype=int), 10)
            >>> sample.more(5).places[:10] == sample.places
            True
        """
        left = len(self.pool) - len(self.drawn)
        if _whole(count, "count", 0) > left:
            raise InputError(f"count: only {left:,} pixels are left to draw from. Draw fewer.")
        strata, areas, needs = (self.pool[key].copy() for key in ("stratum", "area", "need"))
        had, sizes = np.bincount(strata[self.drawn], minlength=self.strata), np.bincount(strata)
        counts = allot(np.bincount(strata, needs * areas), had, sizes, count)
        random = np.random.default_rng([seed, len(self.drawn), zlib.crc32(needs.data)])
        areas[self.drawn] = 0
        drawn, turns = [], []
        for end, size, points in zip(np.cumsum(sizes), sizes, counts, strict=True):
            free = end - size + np.flatnonzero(areas[end - size : end])
            drawn.append(free[spread(areas[free], points, random)])
            turns.append(random.random(points) + (np.arange(points) > 0))
        shuffled = np.concatenate(drawn)[np.argsort(np.concatenate(turns))]
        return replace(self, drawn=np.append(self.drawn, shuffled))

    def first(self, count: int) -> Self:
        """The sample of the first points alone, for an estimate before all are answered.

        Args:
            count: At least `strata`.

        Example:
            so_far = sample.first(len(answers)).estimate(answers)
        """
        return replace(self, drawn=self.drawn[: _whole(count, "count", self.strata)])

    def estimate(self, answers: Iterable[int | None], classes: int | None = None) -> Estimate:
        """The classes' shares and the map's accuracy, with 95% intervals.

        Args:
            answers: For each of `places` its true class's index, or None for "cannot tell".
            classes: How many there are, if the answers may name some that the model lacks.

        Example:
            >>> truth = np.tril(np.ones((100, 100), int))
            >>> sample = draw_sample(np.tril(truth, -10), 100)
            >>> found = sample.estimate(truth[p.row, p.column] for p in sample.places)
            >>> bool(found.counted_share[1] < found.low[1] < truth.mean() < found.high[1])
            True
        """
        pool, given = self.pool, list(answers)
        if len(given) != len(self.drawn):
            raise InputError(
                f"answers: there are {len(given):,} for {counted(len(self.drawn), 'point')}. Give "
                "one for each place, with None where you cannot tell."
            )
        modelled, predicted = pool["probabilities"].shape[1], int(pool["predicted"].max()) + 1
        if classes is not None:
            classes = _whole(classes, "classes", max(modelled, predicted))
        limit = classes or modelled or MOST_CLASSES
        truth = np.array([label_of(of, f"answers[{at}]", limit) for at, of in enumerate(given)])
        if (truth == CANNOT_TELL).all():
            raise InputError("answers: all say 'cannot tell', so there is nothing to estimate.")
        classes = classes or max(modelled, predicted, truth.max() + 1)
        return Estimate(pool, self.points, truth, classes, self.group_names)


def draw_sample(
    predictions: Any, count: int, seed: int = 0, *, groups: Sequence[Any] | None = None
) -> Sample:
    """Draws the points at which answers tell most about the classes' true areas.

    Args:
        predictions: For one image, or in a list or an iterator for each of several: (H, W, C)
            probabilities, all 0 where there is no data, or (H, W) class indices with -1 there.
        count: How many points.
        seed: Another one gives other points.
        groups: For each image the name of its group, or an (H, W) array of its pixels' groups.

    Example:
        >>> sample = draw_sample([np.eye(20, dtype=int)] * 2, 50, groups=["treated", "control"])
        >>> len(sample.places), sample.places[0]._fields
        (50, ('image', 'row', 'column'))
    """
    if hasattr(predictions, "shape") or not isinstance(predictions, Iterable):
        predictions = numbers(predictions, "predictions")
        if predictions.ndim < 3 or (predictions.ndim == 3 and _has_classes_last(predictions)):
            predictions = [predictions]
    names: dict[str, int] = {}
    return Sample.of(_patches(predictions, groups, names), count, seed, names)


def _has_classes_last(values: np.ndarray) -> bool:
    """Whole numbers are a stack of label maps, unless they have one channel or are one-hot."""
    return values.dtype.kind == "f" or values.shape[2] == 1 or bool(np.all(values.sum(2) == 1))


def _patches(
    predictions: Iterable[Any], groups: Sequence[Any] | None, names: dict[str, int]
) -> Iterator[Patch]:
    """Enters the groups in `names` as it meets them."""
    kinds, image = set(), -1
    for image, prediction in enumerate(predictions):
        patch = _patch(numbers(prediction, f"predictions[{image}]"), image)
        kinds.add(None if patch.probabilities is None else patch.probabilities.shape[2])
        if len(kinds) > 1:
            raise InputError(
                f"predictions[{image}]: is not of the first one's kind. Give labels for all "
                "images, or the probabilities of the same classes, on the last axis."
            )
        if groups is None:
            yield patch
            continue
        if image >= len(groups) or np.shape(groups[image]) not in ((), patch.labels.shape):
            raise InputError(f"groups: needs a name, or an array of its size, for image {image}.")
        zones = np.asarray(groups[image])
        for name in np.unique(zones):
            labels = np.where(zones == name, patch.labels, -1)
            yield patch._replace(labels=labels, group=names.setdefault(str(name), len(names)))
    if groups is not None and len(groups) != image + 1:
        raise InputError(f"groups: there are {len(groups)} for {counted(image + 1, 'image')}.")


def _patch(values: np.ndarray, image: int) -> Patch:
    if values.ndim == 2 and values.size:
        is_whole = values.dtype.kind != "f" or np.array_equal(values, values.round())
        if is_whole and values.min() >= -1 and values.max() < MOST_CLASSES:
            return Patch(image, values.astype(np.int16))
    elif values.ndim == 3 and values.size:
        values = two_classes(values.astype(np.float32, copy=False), probabilities=True)
        sums = values @ np.ones(values.shape[2], np.float32)
        if values.min() >= 0 and np.all((sums == 0) | (abs(sums - 1) < 0.02)):
            labels = np.where(sums > 0, values.argmax(axis=2), -1)
            return Patch(image, labels.astype(np.int16), values)
    raise InputError(
        f"predictions[{image}]: has shape {values.shape}, and is neither (H, W) class indices from "
        f"0 to {MOST_CLASSES - 1}, with -1 for no data, nor (H, W, C) probabilities that sum to 1. "
        "Logits need a softmax first."
    )


def _whole(value: Any, name: str, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, and got {value!r}.")
    return int(value)
