"""A painted image's classes, together with the numbers of the objects that were outlined in it."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

MOST_OBJECTS = int(np.iinfo(np.int16).max)
_MOSTLY = 0.7


class Mask(NamedTuple):
    """A value, as its parts are. An object lasts wherever its pixels keep their class."""

    runs: Runs  # the classes' values
    objects: Runs  # numbers from 1, and VOID between them

    @classmethod
    def empty(cls, shape: Size) -> "Mask":
        return cls(Runs.empty(shape), Runs.empty(shape))

    @property
    def nbytes(self) -> int:
        return self.runs.nbytes + self.objects.nbytes

    def equals(self, other: "Mask") -> bool:
        return self.runs.equals(other.runs) and self.objects.equals(other.objects)

    def relabelled(self, runs: Runs) -> "Mask":
        def kept(old: np.ndarray, new: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            return np.where((old == new) & (new != VOID), numbers, VOID)

        return Mask(runs, Runs.combined(kept, self.runs, runs, self.objects))

    def over(self, other: "Mask") -> "Mask":
        """The other's classes and objects show where this has no class."""
        if len(self.objects.classes) + len(other.objects.classes) > MOST_OBJECTS:
            return self.relabelled(self.runs.over(other.runs))
        table = np.zeros(MOST_OBJECTS + 1, int)
        table[sorted(other.objects.classes)] = self._free_numbers()[: len(other.objects.classes)]

        def shown(labels: np.ndarray, top: np.ndarray, below: np.ndarray) -> np.ndarray:
            return np.where(labels == VOID, below, top)

        objects = Runs.combined(shown, self.runs, self.objects, other.objects.mapped(table))
        return Mask(self.runs.over(other.runs), objects)

    def painted(self, spans: Spans, value: int, begun_at: tuple[int, int] | None = None) -> "Mask":
        """A stroke that begins in an object of its class enlarges it, and takes from no other."""
        mask = self.relabelled(self.runs.painted(spans, value))
        if not begun_at or self.runs.at(*begun_at) != value:
            return mask
        added = Runs.empty(self.runs.shape).painted(spans, self.objects.at(*begun_at))
        return mask._replace(objects=mask.objects.over(added))

    def outlined(self, spans: Spans, value: int, is_object: bool = True) -> "Mask":
        """It replaces an object that it repeats, and goes around the others that lie within it."""
        inside = Runs.empty(self.runs.shape).painted(spans, 0)
        areas, shared = (
            of.areas(MOST_OBJECTS + 1) for of in (self.objects, self.objects.without(inside))
        )
        is_within = shared > _MOSTLY * areas
        is_repeated = is_within & (2 * shared > inside.count(0))
        mask, spared = self._without(is_repeated), np.append(is_within & ~is_repeated, False)
        free = mask._free_numbers()
        if is_object and not len(free):
            raise InputError(f"An image can have {MOST_OBJECTS:,} outlined objects at most.")

        def filled(runs: Runs, label: int) -> Runs:
            def fill(old: np.ndarray, marks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
                return np.where((marks == VOID) | spared[numbers], old, label)

            return Runs.combined(fill, runs, inside, mask.objects)

        return Mask(filled(mask.runs, value), filled(mask.objects, free[0] if is_object else VOID))

    def without_object(self, row: int, column: int) -> "Mask":
        return self._without(np.arange(MOST_OBJECTS + 1) == self.objects.at(row, column))

    def _without(self, is_erased: np.ndarray) -> "Mask":
        """Takes a flag for each number."""
        flags = np.append(is_erased, False)

        def left(labels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            return np.where(flags[numbers], VOID, labels)

        return self.relabelled(Runs.combined(left, self.runs, self.objects))

    def _free_numbers(self) -> np.ndarray:
        return 1 + np.flatnonzero(self.objects.areas(MOST_OBJECTS + 1)[1:] == 0)


def numbered(numbers: np.ndarray) -> Runs:
    """The values above 0 as objects, counted from 1. There are none if they are too many."""
    distinct = np.unique(numbers[numbers > 0])
    if len(distinct) > MOST_OBJECTS:
        return Runs.empty((numbers.shape[0], numbers.shape[1]))
    return Runs.of(np.where(numbers > 0, np.searchsorted(distinct, numbers, "right"), VOID))
