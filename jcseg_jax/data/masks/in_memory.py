"""Masks and tags that are given as arrays and sets, read by the same rules as files."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.instances import are_numbered, instance_legend, may_be_instances
from jcseg_jax.data.masks.legend import Legend, listed_legend
from jcseg_jax.data.masks.predictions import predicted_codes
from jcseg_jax.data.masks.stored import StoredMask, stored_of
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.errors import InputError, about

Truth = StoredMask | frozenset[Any] | None  # a mask, tags, or nothing
_UNLABELLED = "-1 or the values of void= for unlabelled pixels"


def truth_of(labels: Any, shape: tuple[int, ...], name: str, void: Sequence[Code]) -> Truth:
    if labels is None:
        return None
    is_names = isinstance(labels, list | tuple) and all(isinstance(tag, str) for tag in labels)
    if isinstance(labels, set | frozenset) or is_names:
        return frozenset(labels)
    try:
        values = np.asarray(labels)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: its labels are not an array ({error}).") from None
    if values.shape != shape or values.dtype.kind not in "buif":
        raise InputError(
            f"{name}: expected labels of shape {shape}, with a class number at each pixel, or a "
            f"set of tags; got {values.dtype} {values.shape}."
        )
    known = values[~np.isin(values, [VOID, *(code for code in void if isinstance(code, int))])]
    known = known.astype(float)
    for value in known[~((known >= 0) & (known < 2**63) & (known == known.round()))][:1]:
        raise InputError(
            f"{name}: its labels hold {value:g}. Expected whole numbers, and {_UNLABELLED}."
        )
    if isinstance(labels, Image.Image) and labels.mode == "P":
        palette = np.array(labels.getpalette() or [], np.uint8).reshape(-1, 3)
        return stored_of(Raster(values[..., None], palette=palette), name)
    return replace(stored_of(Raster(values[..., None]), name), palette=None)


def legend_of(
    truths: list[Truth], settings: DataSettings, notes: list[str], stacks: list[int | None]
) -> Legend:
    """`stacks` has for each truth the stack that it is a slice of, or None."""
    masks = [truth for truth in truths if isinstance(truth, StoredMask)]
    tagged = [truth for truth in truths if isinstance(truth, frozenset)]
    tags = set[Any]().union(*tagged)
    numbers = {int(tag) for tag in tags if _is_number(tag)}
    painted = {value for mask in masks for value in mask.pixels[:, 0].tolist()}
    painted -= {VOID, *settings.void}
    stacks = [*compress(stacks, (isinstance(truth, StoredMask) for truth in truths))]
    if settings.instances or (
        may_be_instances(settings) and are_numbered(masks, settings.void, stacks)
    ):
        legend = instance_legend(settings, list(settings.classes or ()), notes)
    else:
        classes = settings.classes or _classes_in(tags, painted, settings.void)
        legend = listed_legend(classes, settings.void, (painted | numbers).__contains__, notes)
    if len(legend.classes) < 2 or not (painted or tagged):
        raise InputError("labels: expected at least two classes. Label some of each.")
    count = len(legend.classes)
    from_one = isinstance(settings.classes, list) and legend.meanings.get(count) == count - 1
    if from_one and 0 in numbers and count not in numbers:
        raise InputError(
            f"labels: a tag is 0, which is void, since mask value 1 is '{legend.classes[0]}'. Give "
            "tags by name, or by their mask values."
        )
    return replace(legend, may_be_binary=False)


def meanings_of(mask: StoredMask, legend: Legend, name: str) -> np.ndarray:
    """The class of each of the mask's distinct values."""
    values = mask.pixels[:, 0].tolist()
    meanings = legend.lookup(predicted_codes(mask, legend) or values)
    if None in meanings:
        unknown = values[meanings.index(None)]
        raise InputError(
            f"{name}: its labels hold {unknown} and reach {values[-1]}, but none of the "
            f"{len(legend.classes)} classes has the value {unknown}. Give classes as "
            f"{{name: value}}, and use {_UNLABELLED}. If the values number objects, set "
            "instances=True."
        )
    return np.array(meanings, np.int16)


def tags_of(tags: frozenset[Any], legend: Legend, classes: ClassIndex, name: str) -> frozenset[int]:
    """A number stands for the class that it would in a mask."""

    def index(tag: Any) -> int:
        if _is_number(tag) and tag >= VOID and (known := legend.lookup([int(tag)])[0]) is not None:
            return known
        with about(name):
            return classes.require(str(tag))

    return frozenset(map(index, tags)) - {VOID}


def _classes_in(tags: set[Any], painted: set[int], void: Sequence[Code]) -> list[str]:
    """Named tags, or every value up to the highest, so that a gap moves no class."""
    if any(isinstance(tag, str) for tag in tags):
        if painted or not all(isinstance(tag, str) for tag in tags):
            raise InputError("classes: is missing, so named tags have no numbers. List the names.")
        return sorted(tags)
    skipped = set(void)
    highest = max(painted | {int(tag) for tag in tags if _is_number(tag)} - skipped, default=VOID)
    if highest >= MAX_CLASSES + len(skipped):
        raise InputError(
            f"labels: hold {highest}, but there may be {MAX_CLASSES} classes at most. Give classes "
            f"as {{name: value}}, use {_UNLABELLED}, or set instances=True if they number objects."
        )
    return [str(value) for value in range(highest + 1) if value not in skipped]


def _is_number(tag: Any) -> bool:
    return isinstance(tag, int | np.integer)
