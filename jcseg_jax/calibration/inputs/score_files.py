"""Scores from any model, as `.npz` files or dicts of arrays, checked before use."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.limits import MAX_CLASSES, MAX_PIXELS
from jcseg_jax.errors import InputError, about, abridged
from jcseg_jax.runtime.tensors import numbers

# Beyond this, a * score overflows single precision.
_LARGEST_SCORE = 1e30


class ScoredImage(NamedTuple):
    scores: np.ndarray  # (H, W, C), or (T, N, C) with a forest
    superpixels: Any = None
    parents: Any = None
    labels: Any = None
    tags: Any = None
    pixel_scores: Any = None  # (rows, columns, C), over the whole image
    region_weight: Any = 1.0


def read_arrays(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            return {key: file[key] if key in ScoredImage._fields else None for key in file.files}
    except Exception as error:  # Damage shows as any of a dozen errors.
        raise InputError(
            f"{path}: is not an .npz file of plain arrays ({error}). Write it with numpy.savez."
        ) from None


def check_scores(arrays: Mapping[str, Any], source: str, void: Sequence[int] = ()) -> ScoredImage:
    with about(source):
        if arrays.get("scores") is None:
            raise InputError(f"has no array 'scores', only [{abridged(arrays)}]. Rename it.")
        keys = [key for key in ScoredImage._fields if arrays.get(key) is not None]
        image = ScoredImage(**{key: _typed(key, numbers(arrays[key], key)) for key in keys})
        if (image.superpixels is None) != (image.parents is None):
            raise InputError("has only one of 'superpixels' and 'parents'. Regions need both.")
        if image.parents is not None:
            _check_forest(image.scores, image.superpixels, image.parents)
        if image.labels is not None:
            for value in void:
                image.labels[image.labels == value] = -1
            _check_labels(image.scores, image.superpixels, image.labels)
        if image.tags is not None:
            _check_tags(image.scores, image.tags)
        if image.pixel_scores is not None:
            _check_pixel_scores(image)
        classes, fewest = image.scores.shape[2], 1 if image.parents is None else 2
        if not fewest <= classes <= MAX_CLASSES:
            raise InputError(f"scores has {classes} classes; expected {fewest} to {MAX_CLASSES}.")
    return image._replace(tags=None if image.tags is None else image.tags.astype(bool))


@np.errstate(over="ignore", invalid="ignore")  # What does not survive its cast is refused.
def _typed(key: str, array: np.ndarray) -> np.ndarray:
    if key in ("superpixels", "parents", "labels"):
        if array.ndim != 2 or not 0 < array.size <= MAX_PIXELS:
            raise InputError(f"{key} has shape {array.shape}. Expected two axes.")
        if ((whole := array.astype(np.int32)) != array).any():
            raise InputError(f"{key} holds values that are not 32-bit whole numbers.")
        return whole
    if key in ("scores", "pixel_scores"):
        if array.ndim != 3 or not array.size:
            raise InputError(f"{key} has shape {array.shape}. Expected (H, W, C) or (T, nodes, C).")
        array = array.astype(np.float32, copy=False)
        # NaN fails both comparisons.
        if not (array.min() > -_LARGEST_SCORE and array.max() < _LARGEST_SCORE):
            kind = "NaN" if np.isnan(array).any() else "infinite or huge"
            raise InputError(f"{key} holds {kind} values. Replace them; -1e4 rules a class out.")
    return array


def _check_pixel_scores(image: ScoredImage) -> None:
    shape, classes = image.pixel_scores.shape, image.scores.shape[2]
    if image.superpixels is None:
        raise InputError("has 'pixel_scores' but no regions to add them to. Name them 'scores'.")
    if shape[2] != classes:
        raise InputError(f"pixel_scores has shape {shape}. Expected (h, w, {classes}).")
    if np.ndim(image.region_weight) or not 0 <= image.region_weight < _LARGEST_SCORE:
        raise InputError("region_weight must be one number, 0 or more.")


def _channels_first(scores: np.ndarray) -> InputError:
    return InputError(
        f"scores has shape {scores.shape}, which looks channels-first. "
        "Put the classes last or, for dense scores, set channels_first (--channels-first)."
    )


def _check_tags(scores: np.ndarray, tags: np.ndarray) -> None:
    if tags.shape == scores.shape[:1] != scores.shape[2:]:
        raise _channels_first(scores)
    classes = max(2, scores.shape[2])
    if tags.shape != (classes,) or not np.isin(tags, (0, 1)).all():
        raise InputError(f"tags (shape {tags.shape}) must be {classes} booleans, one a class.")


def _check_labels(scores: np.ndarray, superpixels: np.ndarray | None, labels: np.ndarray) -> None:
    def is_proportional(rows: int, columns: int) -> bool:
        return abs(rows * labels.shape[1] - columns * labels.shape[0]) < max(labels.shape)

    if superpixels is not None and labels.shape != superpixels.shape:
        raise InputError(
            f"labels has shape {labels.shape} but superpixels {superpixels.shape}. Resize to match."
        )
    if superpixels is None and labels.shape != scores.shape[:2]:
        only_last = is_proportional(*scores.shape[1:]) and not is_proportional(*scores.shape[:2])
        if only_last or labels.shape == scores.shape[1:]:
            raise _channels_first(scores)
        if np.less(labels.shape, scores.shape[:2]).any():
            raise InputError(
                f"labels has shape {labels.shape} but scores has {scores.shape}. Resize to match."
            )
    if labels.max() >= (classes := max(2, scores.shape[2])) or labels.min() < -1:
        raise InputError(
            f"labels runs from {labels.min()} to {labels.max()}, but there are {classes} classes. "
            "Number them from 0, and use -1 for void, or name its value, as in void=255 "
            "(--void 255)."
        )


def _check_forest(scores: np.ndarray, superpixels: np.ndarray, parents: np.ndarray) -> None:
    leaves, nodes = int(superpixels.max()) + 1, parents.shape[1]
    if scores.shape[:2] != parents.shape:
        if scores.shape[1:] == parents.shape:
            raise _channels_first(scores)
        raise InputError(f"scores has shape {scores.shape} but parents has {parents.shape}.")
    if superpixels.min() < 0 or nodes < leaves:
        raise InputError(
            f"superpixels runs from {superpixels.min()} to {leaves - 1} and parents has {nodes} "
            "nodes. Number the superpixels from 0, and give each a node."
        )
    index = np.arange(nodes)
    is_above = (parents > index) & (parents >= leaves) & (parents < nodes)
    for tree, node in np.argwhere(~is_above & (parents != index))[:1]:
        raise InputError(
            f"parents is not a tree: in hierarchy {tree}, node {node} has parent "
            f"{parents[tree, node]}. Leaves come first, a parent's index is above its children's, "
            "and a root or padding is its own parent."
        )
