"""Cuts the pool into strata by group, predicted class and doubt, and allots points to them.

Nothing here sees an answer, so the strata and their numbers of points cannot bias an estimate.
"""

import numpy as np

from jcseg_jax.errors import InputError, counted

FEWEST_POINTS = 2  # A stratum's variance takes as many.
_POINTS_PER_STRATUM = 12
# Models rank pixels better than their probabilities say, but some are sure and wrong.
_SHARPNESS, _DISTRUST = 1.5, 0.1
_NEAR_EDGE = 1.5
# However sure the model is, an area gets this part of the points that chance would give it.
_SPARSEST = 0.5
_RARE = 0.002  # A class with a smaller share counts for less.


def stratified(pool: np.ndarray, count: int) -> np.ndarray:
    """The pool with its needs and strata, and each stratum in the order of the images' pixels."""
    pool = pool.take(np.lexsort([pool[key] for key in ("column", "row", "image")]))
    groups = [pool[pool["group"] == group] for group in np.unique(pool["group"])]
    refuse_too_few(count, len(groups))
    # Between equal numbers, which are best for comparing groups, and what is best for their sum.
    needs = np.sqrt([pixels["area"].sum() for pixels in groups])
    counts = allot(needs, np.zeros(len(groups), int), np.full(len(groups), count), count)
    first = 0
    for pixels, points in zip(groups, counts, strict=True):
        need = _need(pixels)
        pixels["need"] = need * points / (need @ pixels["area"])
        pixels["stratum"] = first + _strata(pixels, points)
        first = pixels["stratum"].max() + 1
    pool = np.concatenate(groups)
    return pool.take(np.argsort(pool["stratum"], kind="stable"))


def refuse_too_few(count: int, groups: int) -> None:
    if count < FEWEST_POINTS * groups:
        raise InputError(
            f"count: {counted(groups, 'group')} cannot be measured with "
            f"{counted(count, 'point')}. Draw at least {FEWEST_POINTS * groups}."
        )


def allot(needs: np.ndarray, had: np.ndarray, most: np.ndarray, count: int) -> np.ndarray:
    """How many of `count` further points each part gets, for totals in proportion to `needs`."""
    totals = np.maximum(had, np.minimum(FEWEST_POINTS, most))
    for _ in range(count - (totals - had).sum()):
        totals[np.argmax(np.where(totals < most, needs / (totals + 0.5), -1))] += 1
    return totals - had


def spread(areas: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Indices in a random order. Each pixel's chance is in proportion to its area.

    There is one from each of `count` equal stretches, which spreads them over the images, and so
    over the model's faults, which come in patches.
    """
    if not count:
        return np.empty(0, int)
    step = areas.sum() / count
    # Unless each stretch is shuffled, even steps can meet the same row of every image.
    order = np.argsort((np.cumsum(areas) - areas / 2) // step + random.random(len(areas)))
    places = (random.permutation(count) + random.random()) * step
    return order[np.searchsorted(np.cumsum(areas[order])[:-1], places)]


def _need(pixels: np.ndarray) -> np.ndarray:
    """Neyman's allocation for the shares' relative errors, as far as the model foresees them."""
    chances = pixels["probabilities"] ** _SHARPNESS
    if not chances.size:
        chances = np.float32(pixels["predicted"][:, None] == np.unique(pixels["predicted"]))
    chances /= chances.sum(axis=1, keepdims=True)
    shares = np.average(chances, axis=0, weights=pixels["area"]).astype(np.float32)
    chances += _DISTRUST * (shares - chances)
    variances = (chances * (1 - chances)).clip(1e-6) @ (shares / (shares + _RARE) ** 3)
    need = np.sqrt(variances) * np.where(pixels["near_edge"], _NEAR_EDGE, 1)
    for _ in range(4):  # Each pass raises the mean a little less.
        need = np.maximum(need, _SPARSEST * np.average(need, weights=pixels["area"]))
    return need


def _strata(pixels: np.ndarray, count: int) -> np.ndarray:
    """Numbered from 0. Those of one class have about as many points each."""
    points = pixels["need"] * pixels["area"]
    ranks = np.argsort(np.argsort(-np.bincount(pixels["predicted"], points), stable=True))
    # Where the points are too few for all classes, those that need the fewest share strata.
    classes = np.minimum(ranks, count // (2 * FEWEST_POINTS))[pixels["predicted"]]
    strata = np.empty(len(pixels), int)
    for rank in np.unique(classes):
        members = np.flatnonzero(classes == rank)
        members = members[np.argsort(pixels["need"][members], kind="stable")]
        before, total = np.cumsum(points[members]) - points[members], points[members].sum()
        parts = max(1, total // _POINTS_PER_STRATUM)
        strata[members] = rank * count + np.minimum(before / total * parts, parts - 1).astype(int)
    return np.unique(strata, return_inverse=True)[1]
