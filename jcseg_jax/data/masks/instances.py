"""Masks that number their objects, as those of Cellpose and StarDist do."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.classes import BACKGROUND, means_blank
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import StoredMask, is_grey, readable
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError

NAMES = (BACKGROUND, "foreground")
_SAMPLED_MASKS = 16
_SAMPLED_PIXELS = 1 << 22
_MANY = 40  # more classes than one picture shows
_SEVERAL = 8


class _Objects(NamedTuple):
    """Of each value above 0 in one mask."""

    values: np.ndarray
    areas: np.ndarray
    whole: np.ndarray  # whether it is one connected piece, but for crumbs
    compact: np.ndarray  # unlike a stroke or a layer
    free: np.ndarray  # whether much of its outline lies against 0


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
    return are_numbered(list(readable(spaced(files, _SAMPLED_MASKS))), void)


def are_numbered(masks: Sequence[StoredMask], void: Sequence[Code]) -> bool:
    """Organs too are one piece each, so the values must also behave as a count does."""
    sample = spaced(masks, _SAMPLED_MASKS)
    plain = (mask for mask in sample if len(mask.pixels) > 2 and is_grey(mask.colours))
    measured = (_objects(mask.labels(mask.pixels[:, 0]), void) for mask in plain if not mask.lossy)
    several = [objects for objects in measured if len(objects.values) > 1]
    counts = [len(objects.values) for objects in several]
    if max(counts, default=0) < 3:
        return False
    values, areas, whole, compact, free = map(np.concatenate, zip(*several, strict=True))
    if whole.mean() < 0.85:
        return False
    if max(counts) >= _MANY:
        return True
    if compact.mean() < 0.5 or free.mean() < 0.5:
        return False
    distinct = np.unique(values)
    # Tiles that are cut from one large mask keep its numbers.
    if len(distinct) >= max(_MANY, len(values) / 2) and np.median(counts) >= 5:
        return True
    # So do a volume's slices. Organs would differ far more in their largest sections.
    is_sliced = all(Part.named(Path(mask.source)).slice is not None for mask in sample)
    largest = [areas[values == value].max() for value in distinct]
    if is_sliced and len(distinct) >= _SEVERAL and np.median(counts) >= 4 and _are_alike(largest):
        return True
    if np.mean([len(objects.values) >= 0.9 * objects.values[-1] for objects in several]) < 0.8:
        return False
    sizes = [np.median(areas[values == value]) for value in distinct]
    return max(counts) >= 5 and (_are_alike(sizes) or len(set(counts)) >= 3)


def _are_alike(sizes: Sequence[float]) -> bool:
    return bool(np.divide(*np.quantile(sizes, [0.9, 0.1])) < 4)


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
    lengths = np.array([max(side.stop - side.start for side in box) for box in boxes])

    outline, bare = np.zeros((2, len(values)))
    for turned in (np.rot90(places, turns) for turns in range(4)):
        is_edge = turned[1:] != turned[:-1]
        inside, beside = turned[1:][is_edge], turned[:-1][is_edge]
        outline += np.bincount(inside, (kept | (values == 0))[beside], len(values))
        bare += np.bincount(inside, values[beside] == 0, len(values))
    traits = values, areas, largest >= 0.9 * areas, areas > lengths**2 / 5, bare > 0.3 * outline
    return _Objects(*(trait[kept] for trait in traits))
