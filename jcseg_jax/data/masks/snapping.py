"""Gives the in-between pixels of smoothed masks the nearest listed value or colour."""

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.masks.legend import Legend

# Lossy compression moves values by less than this, except at sharp edges.
SAFE_GAP = 16


def snap(codes: list[Code], legend: Legend) -> tuple[list[int], float]:
    """Each code's meaning, and the least distance between two codes that it could become."""
    listed = legend.meanings
    if legend.by_colour:
        listed = {code: of for code, of in listed.items() if isinstance(code, tuple)}
    elif legend.may_be_binary and as_colours(codes).max() >= SAFE_GAP:
        listed = {0: listed[0], 255: listed[1]}
    pixels, targets = as_colours(codes), as_colours(list(listed))
    best, meanings, gap = np.full(len(codes), np.inf), np.zeros(len(codes), int), np.inf
    for target, meaning in zip(targets, listed.values(), strict=True):
        distances = np.square(pixels - target).sum(axis=1)
        meanings[distances < best] = meaning
        best = np.minimum(best, distances)
        apart = np.abs(targets - target).max(axis=1)
        gap = min(gap, apart[apart > 0].min(initial=np.inf))
    return meanings.tolist(), gap


def as_colours(codes: list[Code]) -> np.ndarray:
    return np.array([code if isinstance(code, tuple) else (code,) * 3 for code in codes], float)
