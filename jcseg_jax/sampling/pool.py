"""One pass over predictions of any size, which keeps random pixels of each predicted class.

All points are later drawn from this pool, so a sample needs neither its model nor its maps again.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from jcseg_jax.errors import InputError

_FEWEST_KEPT = 200  # of a class in a group, however many of those there are
_EDGE_PIXELS = 4


class Patch(NamedTuple):
    """The predictions in a rectangle of an image."""

    image: int
    labels: np.ndarray  # negative where there is no data, or another group
    probabilities: np.ndarray | None = None
    group: int = 0
    corner: tuple[int, int] = (0, 0)  # its top and left in the image
    areas: np.ndarray | float = 1.0  # of its pixels


def pixel_type(classes: int) -> np.dtype:
    """A pixel of the pool. Label maps have probabilities for no classes."""
    numbers = ("image", "row", "column", "group", "predicted", "stratum")
    return np.dtype(
        [
            *((name, "<i4") for name in numbers),
            ("area", "<f8"),  # that it stands for
            ("need", "<f4"),  # of points, for each unit of that area
            ("near_edge", "?"),
            ("probabilities", "<f4", (classes,)),
        ]
    )


def gather_pool(patches: Iterable[Patch], size: int, seed: int) -> np.ndarray:
    """About `size` pixels, with as many for each predicted class of each group."""
    reservoirs = defaultdict[tuple[int, int], _Reservoir](_Reservoir)
    room = size
    for number, patch in enumerate(patches):
        # With the seed alone, a model that has learned one sample would be asked the same points.
        random = np.random.default_rng([seed, number, zlib.crc32(patch.labels.tobytes())])
        present = np.flatnonzero(np.bincount(patch.labels[patch.labels >= 0]))
        chosen = {label: reservoirs[patch.group, label] for label in present.tolist()}
        room = max(size // max(len(reservoirs), 1), _FEWEST_KEPT)
        for label, reservoir in chosen.items():
            reservoir.add(patch, np.flatnonzero(patch.labels == label), room, random)
    kept = [reservoir.pixels(room) for reservoir in reservoirs.values() if reservoir.area]
    if not kept:
        raise InputError("No pixel has a prediction, so there is nothing to draw points from.")
    return np.concatenate(kept)


class _Reservoir:
    """Each pixel gets a random key. Those with the lowest keys are a simple random sample."""

    def __init__(self) -> None:
        self.area = 0.0
        self._keys = np.empty(0)
        self._parts: list[np.ndarray] = []
        self._limit = 1.0

    def add(self, patch: Patch, places: np.ndarray, room: int, random: np.random.Generator) -> None:
        areas = np.broadcast_to(patch.areas, patch.labels.shape).reshape(-1)[places]
        self.area += areas.sum()
        keys = random.random(len(places))
        kept = np.flatnonzero((keys < self._limit) & (areas > 0))
        kept = kept[_lowest(keys[kept], room)]
        self._parts.append(_described(patch, places[kept], areas[kept]))
        self._keys = np.append(self._keys, keys[kept])
        if len(self._keys) > 1.5 * room:
            self._prune(room)

    def pixels(self, room: int) -> np.ndarray:
        self._prune(room)
        (pixels,) = self._parts
        pixels["area"] *= self.area / pixels["area"].sum()
        return pixels

    def _prune(self, room: int) -> None:
        kept = _lowest(self._keys, room)
        self._keys, self._parts = self._keys[kept], [np.concatenate(self._parts).take(kept)]
        self._limit = self._keys.max()


def _lowest(keys: np.ndarray, count: int) -> np.ndarray:
    """In their order, since that of `argpartition` differs between processors."""
    last = np.partition(keys, count - 1)[count - 1] if count < len(keys) else np.inf
    return np.flatnonzero(keys <= last)


def _described(patch: Patch, places: np.ndarray, areas: np.ndarray) -> np.ndarray:
    (height, width), labels = patch.labels.shape, patch.labels.ravel()
    rows, columns = np.divmod(places, width)
    chances = np.empty((height, width, 0)) if patch.probabilities is None else patch.probabilities
    pixels = np.zeros(len(places), pixel_type(chances.shape[2]))
    pixels["image"], pixels["group"], pixels["area"] = patch.image, patch.group, areas
    pixels["row"], pixels["column"] = rows + patch.corner[0], columns + patch.corner[1]
    pixels["predicted"], pixels["probabilities"] = labels[places], chances[rows, columns]
    for down, across in product((-_EDGE_PIXELS, _EDGE_PIXELS), repeat=2):
        beside = (rows + down).clip(0, height - 1) * width + (columns + across).clip(0, width - 1)
        pixels["near_edge"] |= (labels[beside] >= 0) & (labels[beside] != pixels["predicted"])
    return pixels
