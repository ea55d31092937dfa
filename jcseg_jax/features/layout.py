"""Where the classes lie in their images, which tells scenes from other pictures."""

import numpy as np
from jaxtyping import Float

from jcseg_jax.data.images import resize_labels

LAYOUT_CELLS, _CELL_SIDE = 4, 32
# Images are scenes if a pixel's place removes this share of the doubt about its class.
SCENE_GAIN = 0.06


def layout_of(labels: np.ndarray, classes: int) -> Float[np.ndarray, "cells classes"]:
    """Each class's share of an image, by place."""
    side = _CELL_SIDE * LAYOUT_CELLS
    cells = np.arange(LAYOUT_CELLS**2).reshape(LAYOUT_CELLS, -1)
    cells, labels = (resize_labels(grid, (side, side)) for grid in (cells, labels))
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
