"""Masks that number their objects, as those of Cellpose and StarDist do."""

import math
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import scipy

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.classes import BACKGROUND, means_blank
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import StoredMask, is_grey, readable
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError

NAMES = (BACKGROUND, "foreground")
_SAMPLED_MASKS = 16
_SAMPLED_PIXELS = 1 << 22
_MANY = 40  # more classes than one picture shows
_SEVERAL = 8
_FEW = 5
MAY_BE_NUMBERED = (
    "The masks' values are taken for classes, but each is one piece, so they may number objects. "
    "If they do, as for nuclei, remove data.classes and set data.instances: true."
)


class _Objects(NamedTuple):
    """Of each value above 0 in one mask."""

    values: np.ndarray
    areas: np.ndarray
    whole: np.ndarray  # whether it is one connected piece, but for crumbs
    compact: np.ndarray  # unlike a stroke or a layer
    free: np.ndarray  # whether much of its outline lies against 0
    oval: np.ndarray  # whether it fills its box as an ellipse does, unlike a ring or a crescent
    centres: np.ndarray  # of its box

    @classmethod
    def joined(cls, measured: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*measured, strict=True)))

    def largest(self) -> Self:
        """Of the sections that each value has in several slices."""
        order = np.argsort(-self.areas, stable=True)
        places = order[np.unique(self.values[order], return_index=True)[1]]
        return type(self)(*(trait[places] for trait in self))

    def are_whole(self) -> bool:
        return bool(self.whole.mean() >= 0.85)

    def are_blobs(self) -> bool:
        return self.are_whole() and bool(min(self.compact.mean(), self.free.mean()) >= 0.5)


def may_be_instances(settings: DataSettings) -> bool:
    """Whether the config leaves it to the masks."""
    classes = settings.classes
    fits = not classes or (isinstance(classes, list) and len(classes) == 2)
    return settings.instances is None and fits and 0 not in settings.void


def instance_legend(settings: DataSettings, names: Sequence[str], notes: list[str]) -> Legend:
    if len(names) == 1 and not means_blank(names[0]):
        names = [BACKGROUND, *names]
    ground, thing, *more = names if len(names) > 1 else NAMES
    if more or 0 in settings.void or (means_blank(thing) and not means_blank(ground)):
        raise InputError(
            "data.instances: masks that number their objects have two classes, 0 and all other "
            "values. List the background and then the objects in data.classes, without 0 in "
            "data.void, or set data.instances: false."
        )
    if not settings.instances:
        notes.append(
            f"The masks number their objects, and are read as instance masks: 0 is '{ground}' and "
            f"every other value '{thing}'. If the values are classes, list them in data.classes "
            "or set data.instances: false."
        )
    meanings: dict[Code, int] = {0: 0, 1: 1}
    return Legend([ground, thing], meanings | dict.fromkeys(settings.void, VOID), [0, 1], others=1)


def numbers_objects(files: Sequence[Path], void: Sequence[Code] = ()) -> bool:
    """Whether a sample of the masks gives each object its own value, rather than each class."""
    masks = list(readable(spaced(files, _SAMPLED_MASKS)))
    parts = [Part.named(Path(mask.source)) for mask in masks]
    return are_numbered(masks, void, [None if part.slice is None else part.file for part in parts])


def may_number_objects(files: Sequence[Path], void: Sequence[Code] = ()) -> bool:
    """Whether nothing in their shapes speaks against it, however few the objects are."""
    measured = (_measured(mask, void) for mask in readable(spaced(files, _SAMPLED_MASKS)))
    several = [objects for objects in measured if objects and len(objects.values) > 1]
    return bool(several) and _Objects.joined(several).are_blobs()


def are_numbered(
    masks: Sequence[StoredMask], void: Sequence[Code], stacks: Sequence[Hashable]
) -> bool:
    """Organs too are one piece each, so the values must also behave as a count does.

    `stacks` has for each mask the stack that it is a slice of, or None.
    """
    sample = spaced([*zip(masks, stacks, strict=True)], _SAMPLED_MASKS)
    if all(len(mask.pixels) < 3 for mask, _ in sample):  # Binary masks need no measuring.
        return False
    measured = [(objects, stack) for mask, stack in sample if (objects := _measured(mask, void))]
    several = [objects for objects, _ in measured if len(objects.values) > 1]
    if not several or not (joined := _Objects.joined(several)).are_whole():
        return False
    counts = [len(objects.values) for objects in several]
    if max(counts) >= _MANY:
        return True
    if not joined.are_blobs():
        return False
    values, areas, distinct = joined.values, joined.areas, np.unique(joined.values)
    # Tiles that are cut from one large mask keep its numbers.
    if len(distinct) >= max(_MANY, len(values) / 2) and np.median(counts) >= _FEW:
        return True
    # So do a volume's slices. Organs would differ far more in their largest sections.
    if all(stack is not None for _, stack in sample):
        is_crowded = len(distinct) >= _SEVERAL and np.median(counts) >= 4
        if is_crowded and _are_alike(joined.largest().areas):
            return True
        by_stack = grouped(measured, lambda pair: pair[1]).values()
        if _are_scattered([_Objects.joined([each for each, _ in pairs]) for pairs in by_stack]):
            return True
    if np.mean([len(objects.values) >= 0.9 * objects.values[-1] for objects in several]) < 0.8:
        return False
    sizes = [np.median(areas[values == value]) for value in distinct]
    return max(counts) >= _FEW and (_are_alike(sizes) or len(set(counts)) >= 3)


def _are_scattered(volumes: Sequence[_Objects]) -> bool:
    """Whether they hold a few similar ovals which, unlike organs, have no places of their own."""
    sections = _Objects.joined([objects.largest() for objects in volumes])
    largest = sections.largest()
    if len(largest.values) < _FEW or largest.oval.mean() < 0.85 or not _are_alike(largest.areas):
        return False
    centres = (sections.centres[sections.values == value] for value in largest.values)
    stays = [
        np.hypot(*places.std(axis=0)) < np.sqrt(area) / 2
        for places, area in zip(centres, largest.areas, strict=True)
        if len(places) > 1
    ]
    return 2 * sum(stays) <= len(stays)


def _are_alike(sizes: Sequence[float] | np.ndarray) -> bool:
    return bool(np.divide(*np.quantile(sizes, [0.9, 0.1])) < 4)


def _measured(mask: StoredMask, void: Sequence[Code]) -> _Objects | None:
    is_plain = len(mask.pixels) > 1 and is_grey(mask.colours) and not mask.lossy
    return _objects(mask.labels(mask.pixels[:, 0]), void) if is_plain else None


def _objects(mask: np.ndarray, void: Sequence[Code]) -> _Objects:
    from skimage.measure import label  # Slow to import.

    step = math.ceil(math.sqrt(mask.size / _SAMPLED_PIXELS))
    values, places = np.unique(mask[::step, ::step], return_inverse=True)
    kept = (values > 0) & ~np.isin(values, [code for code in void if isinstance(code, int)])
    # Far above the others, the last value of 8 or 16 bits marks outlines.
    kept &= ~(np.isin(values, (255, 65535)) & (values > 2 * len(values)))
    areas = np.bincount(places.ravel())

    pieces = label(places + 1, connectivity=2)
    largest = np.zeros_like(areas)
    np.maximum.at(largest, places, np.bincount(pieces.ravel())[pieces])
    boxes = scipy.ndimage.find_objects(places + 1)
    starts, stops = np.array([[(side.start, side.stop) for side in box] for box in boxes]).T
    sides, centres = stops - starts, (starts + stops).T / 2

    outline, bare = np.zeros((2, len(values)))
    for turned in (np.rot90(places, turns) for turns in range(4)):
        is_edge = turned[1:] != turned[:-1]
        inside, beside = turned[1:][is_edge], turned[:-1][is_edge]
        outline += np.bincount(inside, (kept | (values == 0))[beside], len(values))
        bare += np.bincount(inside, values[beside] == 0, len(values))
    whole, free = largest >= 0.9 * areas, bare > 0.3 * outline
    compact, oval = areas > sides.max(axis=0) ** 2 / 5, areas > 0.6 * sides.prod(axis=0)
    traits = values, areas, whole, compact, free, compact & oval, centres
    return _Objects(*(trait[kept] for trait in traits))
