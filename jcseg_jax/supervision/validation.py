"""Which training images serve which stage."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jcseg_jax.supervision.known import Supervision

_SHARE = 0.15
_FEWEST_IMAGES = 4
_MOST_IMAGES = 400
_LONGEST_RUN = 8
_SVM_IMAGES = 150


class Roles(NamedTuple):
    """A mark for each training image."""

    validation: np.ndarray  # kept from the heads until they have been scored on it
    calibration: np.ndarray
    svms: np.ndarray


def roles_of(known: Supervision, seed: int, hosts: int = 1) -> Roles:
    # The linear head validates itself, and holds nothing out.
    is_fair = ~known.answers_only & ~known.sparsely_outlined
    telling = known.present & is_fair[:, None] & (not known.few_strokes)
    validation = validation_groups(telling, known.groups, seed)
    calibration = validation | stand_ins(np.maximum(known.pixels, known.present), validation)
    svms = calibration | enough_of_each(known.present, validation, seed)
    # Every host needs an image. Up to four hosts then use the same images as one does.
    svms[: max(4, hosts)] = True
    return Roles(validation, calibration, svms)


def validation_groups(present: np.ndarray, groups: np.ndarray, seed: int) -> np.ndarray:
    """As `validation_images`, with each group of copies or frames on one side.

    Where a few long sequences are most of the data, none can be spared, and runs are cut from them.
    """
    labelled = present.any(axis=1)
    sizes = np.bincount(groups, labelled)[groups]
    is_large = sizes > max(labelled.sum() / 3, _LONGEST_RUN)
    is_few = len(np.unique(groups[labelled])) < _FEWEST_IMAGES
    cut = (sizes > _LONGEST_RUN) & (is_few or 2 * is_large[labelled].sum() > labelled.sum())
    _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    units = np.where(cut, np.arange(len(groups)), firsts[places])
    merged = np.zeros_like(present)
    np.logical_or.at(merged, units, present & (cut | ~is_large)[:, None])
    return validation_images(merged, seed, bool(cut.any()))[units] & labelled


def validation_images(
    present: Bool[np.ndarray, "images classes"], seed: int, sliced: bool = False
) -> Bool[np.ndarray, " images"]:
    """Runs of neighbours, spread over the list, that leave each class over half of its images.

    Neighbours are often frames of one video. A single one would be too like those trained on.
    """
    validation, labelled = np.zeros(len(present), bool), np.flatnonzero(present.any(axis=1))
    if len(labelled) < _FEWEST_IMAGES:
        return validation
    random = np.random.default_rng(seed)
    count = min(round(_SHARE * len(labelled)), _MOST_IMAGES)
    length = int(np.clip(count if sliced else count // _LONGEST_RUN, 1, _LONGEST_RUN))
    runs = count // length
    starts = ((np.arange(runs) + random.random()) * len(labelled) / runs).astype(int)
    spare = (present.sum(axis=0) - 1) // 2

    def take(image: int) -> bool:
        if validation[image] or (spare[present[image]] < 1).any():
            return False
        validation[image] = True
        spare[present[image]] -= 1
        return True

    for place in (starts[:, None] + np.arange(length)).ravel():
        # If that image cannot be spared, one of the next will do.
        any(map(take, labelled.take(place + np.arange(3), mode="wrap").tolist()))
    for label in np.argsort(present.sum(axis=0), kind="stable"):
        if not present[validation, label].any():
            any(map(take, random.permutation(np.flatnonzero(present[:, label])).tolist()))
    return validation


def stand_ins(pixels: np.ndarray, validation: np.ndarray) -> np.ndarray:
    """Images that stand in for classes which no validation image has; all, if there is none."""
    if not validation.any():
        return pixels.sum(axis=1) > 0
    missing = pixels.any(axis=0) & ~pixels[validation].any(axis=0)
    return np.isin(np.arange(len(pixels)), pixels[:, missing].argmax(axis=0))


def enough_of_each(present: np.ndarray, validation: np.ndarray, seed: int) -> np.ndarray:
    """The images that the SVMs learn from: the validation images, and a few of each class's others.

    Finding and describing regions takes longer than the backbone, and the SVMs gain little from
    the thousandth image of a common class.
    """
    chosen = np.zeros(len(validation), bool)
    order = np.random.default_rng(seed).permutation(len(validation))
    for label in np.argsort(present.sum(axis=0), kind="stable"):
        candidates = order[(present[:, label] & ~validation & ~chosen)[order]]
        chosen[candidates[: max(0, _SVM_IMAGES - present[chosen, label].sum())]] = True
    return chosen | validation
