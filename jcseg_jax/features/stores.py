"""Keeps feature maps in memory between uses, within the budget."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax

Value = TypeVar("Value")
_FOR_MAPS, _PROGRAM_GB = 0.7, 1.6


def room_for_maps(memory_gb: float) -> float:
    """In bytes: a share of the budget, after what the program itself needs."""
    return _FOR_MAPS * (memory_gb - _PROGRAM_GB) * 1e9


class MemoryStore(Generic[Value]):
    """Maps, or any tree of arrays, within `room` bytes.

    It keeps what comes first. Tiles are drawn at random, so replacing one would gain nothing.
    """

    def __init__(self, room: float) -> None:
        self._kept: dict[Hashable, Value] = {}
        self._room, self._lock = room, threading.Lock()

    def fetch(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key in self._kept:
            return self._kept[key]
        value = compute()
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(value))
        with self._lock:
            if key not in self._kept and size <= self._room:
                self._kept[key], self._room = value, self._room - size
        return value
