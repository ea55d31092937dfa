"""Which training images serve which stage."""

import numpy as np
from jaxtyping import Bool

_SHARE = 0.15
_FEWEST_IMAGES = 4
_MOST_HELD = 400
_LONGEST_RUN = 8
_SVM_IMAGES = 150


def hold_out(present: Bool[np.ndarray, "images classes"], seed: int) -> Bool[np.ndarray, " images"]:
    """Runs of neighbours, spread over the list, that leave each class over half of its images.

    Neighbours are often frames of one video. A single one would be too like those trained on.
    """
    held, labelled = np.zeros(len(present), bool), np.flatnonzero(present.any(axis=1))
    if len(labelled) < _FEWEST_IMAGES:
        return held
    random = np.random.default_rng(seed)
    count = min(round(_SHARE * len(labelled)), _MOST_HELD)
    length = int(np.clip(count // _LONGEST_RUN, 1, _LONGEST_RUN))
    runs = count // length
    starts = ((np.arange(runs) + random.random()) * len(labelled) / runs).astype(int)
    spare = (present.sum(axis=0) - 1) // 2

    def take(image: int) -> bool:
        if held[image] or (spare[present[image]] < 1).any():
            return False
        held[image] = True
        spare[present[image]] -= 1
        return True

    for place in (starts[:, None] + np.arange(length)).ravel():
        # If that image cannot be spared, one of the next will do.
        any(map(take, labelled.take(place + np.arange(3), mode="wrap").tolist()))
    for label in np.argsort(present.sum(axis=0), kind="stable"):
        if not present[held, label].any():
            any(map(take, random.permutation(np.flatnonzero(present[:, label])).tolist()))
    return held


def stand_ins(pixels: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Images that stand in for classes which no held-out image has; all, if none is held out."""
    if not held.any():
        return pixels.sum(axis=1) > 0
    missing = pixels.any(axis=0) & ~pixels[held].any(axis=0)
    return np.isin(np.arange(len(pixels)), pixels[:, missing].argmax(axis=0))


def enough_of_each(present: np.ndarray, held: np.ndarray, seed: int) -> np.ndarray:
    """The images that the SVMs learn from: the held-out ones, and a few of each class's others.

    Finding and describing regions takes longer than the backbone, and the SVMs gain little from
    the thousandth image of a common class.
    """
    chosen, order = np.zeros(len(held), bool), np.random.default_rng(seed).permutation(len(held))
    for label in np.argsort(present.sum(axis=0), kind="stable"):
        candidates = order[(present[:, label] & ~held & ~chosen)[order]]
        chosen[candidates[: max(0, _SVM_IMAGES - present[chosen, label].sum())]] = True
    return chosen | held
