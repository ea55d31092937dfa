"""Two quick questions to a sample of the training images, asked before the head is trained."""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Integer

from jcseg_jax.data.images import resize_labels

LAYOUT_CELLS, _CELL_SIDE = 4, 32
# Images are scenes if a pixel's place removes this share of the doubt about its class.
SCENE_GAIN = 0.06
_FOLDS = 4
_RIDGE = 0.2


def layout_of(labels: np.ndarray, classes: int) -> Float[np.ndarray, "cells classes"]:
    """Each class's share of an image, by place."""
    side = _CELL_SIDE * LAYOUT_CELLS
    cells = np.arange(LAYOUT_CELLS**2).reshape(LAYOUT_CELLS, -1)
    cells, labels = (resize_labels(own, (side, side)) for own in (cells, labels))
    pairs = (cells * classes + labels)[labels >= 0]
    counts = np.bincount(pairs, minlength=LAYOUT_CELLS**2 * classes)
    return counts.reshape(-1, classes) / max(len(pairs), 1)


def layout_gain(shares: Float[np.ndarray, "images cells classes"]) -> float:
    """How much of the doubt about a pixel's class its place removes, in an image left out.

    About 0 for aerial or microscope pictures, and well above for scenes with a sky and a ground.
    """
    classes = np.count_nonzero(shares.sum(axis=(0, 1)))
    if len(shares) < 2 or classes < 2:
        return 0.0
    others = shares.sum(axis=0) - shares
    anywhere = others.sum(axis=1, keepdims=True) + 1e-3
    anywhere /= anywhere.sum(axis=2, keepdims=True)
    # One image's worth of doubt keeps a class possible where it was not seen.
    placed = others + anywhere / shares.shape[1]
    placed /= placed.sum(axis=2, keepdims=True)
    return float(
        1 - np.sum(shares * np.log(placed)) / min(np.sum(shares * np.log(anywhere)), -1e-9)
    )


def upright_gain(shares: Float[np.ndarray, "images cells classes"]) -> float:
    """The part of `layout_gain` that comes from telling up from down, which a middle lacks."""
    grids = shares.reshape(len(shares), LAYOUT_CELLS, LAYOUT_CELLS, shares.shape[2])
    return layout_gain(shares) - layout_gain((grids + grids[:, ::-1]).reshape(shares.shape) / 2)


def cross_validated_hits(
    features: Float[np.ndarray, "points channels"],
    labels: Integer[np.ndarray, " points"],
    groups: Integer[np.ndarray, " points"],
) -> np.ndarray:
    """Which points a ridge classifier gets right when it has not seen their group."""
    spread = features.std(axis=0)
    inputs = (features - features.mean(axis=0)) / (spread + 0.02 * spread.mean() + 1e-6)
    inputs = np.hstack([inputs, np.full((len(inputs), 1), 10, np.float32)])
    names, labels = np.unique(labels, return_inverse=True)
    targets = np.eye(len(names), dtype=np.float32)[labels]
    folds = np.unique(groups, return_inverse=True)[1] % _FOLDS
    parts = [(inputs[folds == fold], targets[folds == fold]) for fold in range(_FOLDS)]
    grams, sums = (np.array([x.T @ (x, y)[side] for x, y in parts], float) for side in range(2))
    hits = np.zeros(len(labels), bool)
    for fold, (own, _) in enumerate(parts):
        gram = grams.sum(axis=0) - grams[fold] + _RIDGE * len(labels) * np.eye(inputs.shape[1])
        weights = scipy.linalg.solve(gram, sums.sum(axis=0) - sums[fold], assume_a="pos")
        hits[folds == fold] = (own @ weights).argmax(axis=1) == labels[folds == fold]
    return hits
