"""A painted image's classes, together with the numbers of the objects that were outlined in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError
from jcseg_jax.paint.pieces import CRUMB, Pixel, rims, severed
from jcseg_jax.paint.state import MAX_VALUE

MOST_OBJECTS = int(np.iinfo(np.int16).max)
_NUMBERS, _MOSTLY = MOST_OBJECTS + 1, 0.7
# The share of an object from which a piece of it is another. An outline cuts less exactly.
_LEAST_BY_STROKE, _LEAST_BY_OUTLINE = 0.05, 1 / 3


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

    @property
    def outlined_classes(self) -> frozenset[int]:
        return frozenset(
            self.runs.at_places(self.objects.starts[self.objects.values != VOID]).tolist()
        )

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
        table = np.zeros(_NUMBERS, int)
        table[sorted(other.objects.classes)] = self._free_numbers()[: len(other.objects.classes)]

        def shown(labels: np.ndarray, top: np.ndarray, below: np.ndarray) -> np.ndarray:
            return np.where(labels == VOID, below, top)

        objects = Runs.combined(shown, self.runs, self.objects, other.objects.mapped(table))
        return Mask(self.runs.over(other.runs), objects)

    def painted(self, spans: Spans, value: int, begun_at: Pixel | None = None) -> "Mask":
        """A stroke that begins in an object of its class enlarges it, and takes from no other.

        One that erases or paints over an object may part it.
        """
        mask = self.relabelled(self.runs.painted(spans, value))
        mask = mask._parted(mask._severed_from(self, _LEAST_BY_STROKE))
        if not begun_at or self.runs.at(*begun_at) != value:
            return mask
        added = Runs.empty(self.runs.shape).painted(spans, self.objects.at(*begun_at))
        return mask._replace(objects=mask.objects.over(added))

    def outlined(self, outline: Runs, value: int, aims: Sequence[Pixel], is_object: bool) -> "Mask":
        """It replaces or cuts into the objects at its `aims`, and goes around all others.

        It also goes around a small one at its first aim, as a cell does around its nucleus.
        """
        areas = self.objects.areas(_NUMBERS)
        shared = self.objects.without(outline).areas(_NUMBERS)
        aimed = [self.objects.at(*aim) for aim in aims]
        is_aimed, is_added = (np.isin(np.arange(_NUMBERS), at) for at in (aimed, aimed[1:]))
        is_within = shared > _MOSTLY * areas
        is_replaced = is_aimed & is_within & (is_added | (2 * shared > outline.count(0)))
        is_cut = is_aimed & ~is_within & (shared > 0)
        mask = self._erased(self._objects(is_replaced))
        new = _beyond(outline, mask._objects(~is_cut))
        if is_object:
            alike = mask._objects(is_within).without(
                mask.runs.mapped(np.arange(MAX_VALUE + 1) != value)
            )
            new = new.painted(rims(new, alike), VOID)
            new = _beyond(new, severed(outline, new, held=aims))
        if not new.classes:
            return self
        left = mask._erased(new)
        if is_cut.any():
            left = left._erased(Runs.empty(new.shape).painted(rims(left._objects(is_cut), new), 0))
            pieces = left._severed_from(mask, _LEAST_BY_OUTLINE)
            left = left._parted(pieces)._erased(pieces.mapped([0] + [VOID] * MOST_OBJECTS))
        number = left._new_numbers(1) if is_object else [VOID]
        return Mask(new.mapped([value]).over(left.runs), new.mapped(number).over(left.objects))

    def without_object(self, row: int, column: int) -> "Mask":
        return self._erased(self._objects(np.arange(_NUMBERS) == self.objects.at(row, column)))

    def _objects(self, is_wanted: np.ndarray) -> Runs:
        """Takes a flag for each number."""
        return self.objects.mapped(np.where(is_wanted, np.arange(_NUMBERS), VOID))

    def _erased(self, marks: Runs) -> "Mask":
        return self.relabelled(_beyond(self.runs, marks))

    def _severed_from(self, earlier: "Mask", least: float) -> Runs:
        is_cut = self.objects.areas(_NUMBERS) < earlier.objects.areas(_NUMBERS)
        if not is_cut.any():
            return Runs.empty(self.runs.shape)
        return severed(earlier._objects(is_cut), self._objects(is_cut), least)

    def _parted(self, pieces: Runs) -> "Mask":
        """Each is an object of its own, but crumbs stay with theirs."""
        numbers = self._new_numbers(len(pieces.classes - {CRUMB}))
        return self._replace(objects=pieces.mapped([VOID, *numbers]).over(self.objects))

    def _new_numbers(self, count: int) -> list[int]:
        if len(free := self._free_numbers()) < count:
            raise InputError(f"An image can have {MOST_OBJECTS:,} outlined objects at most.")
        return free[:count].tolist()

    def _free_numbers(self) -> np.ndarray:
        return 1 + np.flatnonzero(self.objects.areas(_NUMBERS)[1:] == 0)


def numbered(numbers: np.ndarray) -> Runs:
    """The values above 0 as objects, counted from 1. There are none if they are too many."""
    distinct = np.unique(numbers[numbers > 0])
    if len(distinct) > MOST_OBJECTS:
        return Runs.empty((numbers.shape[0], numbers.shape[1]))
    return Runs.of(np.where(numbers > 0, np.searchsorted(distinct, numbers, "right"), VOID))


def _beyond(runs: Runs, marks: Runs) -> Runs:
    return Runs.combined(lambda labels, flags: np.where(flags == VOID, labels, VOID), runs, marks)
