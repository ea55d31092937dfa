"""Scores from any model, as `.npz` files or dicts of arrays, checked before use."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.calibration.inputs.forms import numbers
from jcseg_jax.config.limits import MAX_CLASSES, MAX_PIXELS
from jcseg_jax.errors import InputError, abridged

_KEYS = ("scores", "superpixels", "parents", "labels", "tags", "pixel_scores", "region_weight")
# Beyond this, a * score overflows single precision.
_LARGEST_SCORE = 1e30


class ScoredImage(NamedTuple):
    scores: np.ndarray  # (H, W, C), or (T, N, C) with a forest
    superpixels: np.ndarray | None = None
    parents: np.ndarray | None = None
    labels: np.ndarray | None = None
    tags: np.ndarray | None = None
    pixel_scores: np.ndarray | None = None  # (rows, columns, C), over the whole image
    region_weight: float = 1.0


class _Fault(Exception):
    pass


def read_arrays(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return {key: file[key] if key in _KEYS else None for key in file.files}
    except Exception as error:  # Damage shows as any of a dozen errors.
        raise InputError(
            f"{path}: is not an .npz file of plain arrays ({error}). Write it with numpy.savez."
        ) from None


def check_scores(arrays: Mapping[str, Any], source: str, void: Sequence[int] = ()) -> ScoredImage:
    try:
        if arrays.get("scores") is None:
            raise _Fault(f"has no array 'scores', only [{abridged(arrays)}]. Rename it.")
        scores, superpixels, parents, labels, tags, pixel_scores, weight = (
            None if arrays.get(key) is None else numbers(arrays[key], f"{source}: {key}")
            for key in _KEYS
        )
        assert scores is not None
        if scores.ndim != 3 or not scores.size:
            raise _Fault(f"scores has shape {scores.shape}. Expected (H, W, C) or (T, 2S-1, C).")
        if (superpixels is None) != (parents is None):
            raise _Fault("has only one of 'superpixels' and 'parents'. Region scores need both.")
        if superpixels is not None and parents is not None:
            superpixels, parents = _whole("superpixels", superpixels), _whole("parents", parents)
            _check_forest(scores, superpixels, parents)
        if labels is not None:
            labels = _whole("labels", labels)
            for value in void:
                labels[labels == value] = -1
            _check_labels(scores, superpixels, labels)
        if tags is not None:
            _check_tags(scores, tags)
        scores = _single(scores)
        _check_values(scores, fewest=1 if superpixels is None else 2)
        if pixel_scores is not None:
            pixel_scores = _single(pixel_scores)
            _check_pixel_scores(scores, superpixels, pixel_scores, weight)
    except _Fault as fault:
        raise InputError(f"{source}: {fault}") from None
    tags = None if tags is None else tags.astype(bool)
    region_weight = 1.0 if weight is None or pixel_scores is None else float(weight)
    return ScoredImage(scores, superpixels, parents, labels, tags, pixel_scores, region_weight)


def _single(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):  # What overflows is refused as infinite.
        return array.astype(np.float32, copy=False)


def _whole(key: str, array: np.ndarray) -> np.ndarray:
    if array.ndim != 2 or not 0 < array.size <= MAX_PIXELS:
        raise _Fault(f"{key} has shape {array.shape}. Expected two axes.")
    with np.errstate(invalid="ignore"):
        whole = array.astype(np.int32)
    if (whole != array).any():
        raise _Fault(f"{key} holds values that are not 32-bit whole numbers.")
    return whole


def _check_values(scores: np.ndarray, key: str = "scores", fewest: int = 2) -> None:
    if not fewest <= scores.shape[2] <= MAX_CLASSES:
        raise _Fault(f"scores has {scores.shape[2]} classes; expected {fewest} to {MAX_CLASSES}.")
    # NaN fails both comparisons.
    if not (float(scores.min()) > -_LARGEST_SCORE and float(scores.max()) < _LARGEST_SCORE):
        kind = "NaN" if np.isnan(scores).any() else "infinite or huge"
        raise _Fault(f"{key} holds {kind} values. Replace them; -1e4 rules a class out.")


def _check_pixel_scores(
    scores: np.ndarray, superpixels: np.ndarray | None, own: np.ndarray, weight: np.ndarray | None
) -> None:
    if superpixels is None:
        raise _Fault("has 'pixel_scores' but no regions to add them to. Name them 'scores'.")
    if own.ndim != 3 or not own.size or own.shape[2] != scores.shape[2]:
        raise _Fault(f"pixel_scores has shape {own.shape}. Expected (h, w, {scores.shape[2]}).")
    if weight is not None and not (weight.ndim == 0 and 0 <= weight < _LARGEST_SCORE):
        raise _Fault("region_weight must be one number, 0 or more.")
    _check_values(own, "pixel_scores")


def _channels_first(scores: np.ndarray) -> _Fault:
    return _Fault(
        f"scores has shape {scores.shape}, which looks channels-first. "
        "Put the classes last or, for dense scores, set channels_first (--channels-first)."
    )


def _check_tags(scores: np.ndarray, tags: np.ndarray) -> None:
    if tags.shape == scores.shape[:1] != scores.shape[2:]:
        raise _channels_first(scores)
    classes = max(2, scores.shape[2])
    if tags.shape != (classes,) or not np.isin(tags, (0, 1)).all():
        raise _Fault(f"tags (shape {tags.shape}) must be {classes} booleans, one a class.")


def _check_labels(scores: np.ndarray, superpixels: np.ndarray | None, labels: np.ndarray) -> None:
    name, shape = (
        ("scores", scores.shape) if superpixels is None else ("superpixels", superpixels.shape)
    )
    classes = max(2, scores.shape[2])
    if labels.shape != shape[:2]:
        if superpixels is None and _looks_channels_first(scores, labels):
            raise _channels_first(scores)
        if superpixels is not None or np.less(labels.shape, shape[:2]).any():
            raise _Fault(
                f"labels has shape {labels.shape} but {name} has {shape}. Resize to match."
            )
    if labels.min() < -1 or labels.max() >= classes:
        raise _Fault(
            f"labels runs from {labels.min()} to {labels.max()}, but there are {classes} classes. "
            "Number them from 0, and use -1 for void, or name its value, as in void=255 "
            "(--void 255)."
        )


def _looks_channels_first(scores: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the scores' last two axes have the labels' proportions, and the first two do not."""

    def proportional(rows: int, columns: int) -> bool:
        height, width = labels.shape
        return abs(rows * width - columns * height) < max(height, width)

    if labels.shape == scores.shape[1:]:
        return True
    return proportional(*scores.shape[1:]) and not proportional(*scores.shape[:2])


def _check_forest(scores: np.ndarray, superpixels: np.ndarray, parents: np.ndarray) -> None:
    leaves, nodes = int(superpixels.max()) + 1, parents.shape[1]
    if scores.shape[:2] != parents.shape:
        if scores.shape[1:] == parents.shape:
            raise _channels_first(scores)
        raise _Fault(f"scores has shape {scores.shape} but parents has {parents.shape}.")
    if superpixels.min() < 0 or nodes not in (leaves, 2 * leaves - 1):
        raise _Fault(
            f"superpixels runs from {superpixels.min()} to {leaves - 1} and parents has {nodes} "
            "nodes. Number S superpixels from 0, and give 2S-1 nodes."
        )
    index = np.arange(nodes)
    # With no hierarchy, every leaf is its own root.
    is_root = (index == nodes - 1) | (nodes == leaves)
    valid = np.where(is_root, parents == index, (parents > index) & (parents >= leaves))
    for tree, node in np.argwhere(~valid | (parents >= nodes))[:1]:
        raise _Fault(
            f"parents is not a tree: in hierarchy {tree}, node {node} has parent "
            f"{parents[tree, node]}. Leaves come first, a parent's index is above its children's, "
            "and only the root is its own parent."
        )
    for tree, row in enumerate(parents):
        for node in np.flatnonzero(np.bincount(row[:-1], minlength=nodes)[leaves:] != 2)[:1]:
            raise _Fault(
                f"parents is not a binary tree: in hierarchy {tree}, node {leaves + node} does "
                "not have two children."
            )
