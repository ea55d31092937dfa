"""Gives the in-between pixels of smoothed masks the nearest listed value or colour."""

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.masks.legend import Legend

# Lossy compression moves values by less than this, except at sharp edges.
SAFE_GAP = 16


def snap(codes: list[Code], legend: Legend) -> tuple[list[int], float]:
    """Each code's meaning, and the least distance between two codes that it could become."""
    from scipy.spatial import KDTree  # Slow to import.

    listed = legend.meanings
    if legend.by_colour:
        listed = {code: of for code, of in listed.items() if isinstance(code, tuple)}
    elif legend.may_be_binary and as_colours(codes).max() >= SAFE_GAP:
        listed = {0: listed[0], 255: listed[1]}
    # Of equal targets, and of two that are equally near, the first listed wins.
    targets, firsts = np.unique(as_colours(list(listed)), axis=0, return_index=True)
    tree, firsts = KDTree(targets), np.append(firsts, len(listed))
    distances, nearest = tree.query(as_colours(codes), k=2)
    chosen = np.where(distances == distances[:, :1], firsts[nearest], len(listed)).min(axis=1)
    gap = tree.query(targets, k=2, p=np.inf)[0][:, 1].min()
    return np.array(list(listed.values()))[chosen].tolist(), float(gap)


def as_colours(codes: list[Code]) -> np.ndarray:
    return np.array([code if isinstance(code, tuple) else (code,) * 3 for code in codes], float)
