"""A session's classes, and one image's strokes."""

import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.in_memory import meanings_of, truth_of
from jcseg_jax.data.masks.legend import Legend, listed_legend
from jcseg_jax.data.masks.numbering import unvoided
from jcseg_jax.data.masks.stored import StoredMask
from jcseg_jax.errors import InputError
from jcseg_jax.features.tiles import Shape


@dataclass(frozen=True, eq=False)
class Strokes:
    """Class indices, packed because nearly all are -1."""

    packed: bytes
    shape: Shape
    classes: frozenset[int]

    @classmethod
    def of(cls, values: Any, shape: Shape, legend: Legend, name: str) -> Self | None:
        """None where nothing is painted."""
        void = [code for code, meaning in legend.meanings.items() if meaning == VOID]
        mask = truth_of(values, shape, name, void)
        if mask is None:
            return None
        if not isinstance(mask, StoredMask):
            raise InputError(f"{name}: expected strokes of shape {shape}. Only fit learns tags.")
        meanings = meanings_of(mask, legend, name)
        packed = zlib.compress(np.ascontiguousarray(mask.paint(meanings), np.int16).data, 1)
        classes = frozenset(meanings.tolist()) - {VOID}
        return cls(packed, shape, classes) if classes else None

    def labels(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.packed), np.int16).reshape(self.shape)


def legend_for(settings: DataSettings) -> Legend:
    if settings.classes is None:
        raise InputError("classes: expected a list of names, which may be empty, or {name: value}.")
    legend = listed_legend(settings.classes, settings.void, lambda _: False, [])
    return Legend(legend.classes, legend.meanings, legend.channels)


def with_class(legend: Legend, name: Any) -> tuple[Legend, int]:
    """And the new class's value, which is the first free one after the others'."""
    if not isinstance(name, str) or not (name := name.strip()):
        raise InputError(f"name: expected a class's name; got {name!r}.")
    if name in legend.classes:
        raise InputError(f"There is a class '{name}' already.")
    if (count := len(legend.classes)) == MAX_CLASSES:
        raise InputError(f"There may be {MAX_CLASSES} classes at most.")
    values = {code: of for code, of in legend.meanings.items() if isinstance(code, int)}
    after = max((code for code, of in values.items() if of != VOID), default=-1) + 1
    value = after + unvoided(1, [code - after for code in values])[0]
    meanings = legend.meanings | {value: count}
    return Legend([*legend.classes, name], meanings, [*range(count + 1)]), value
