"""How well found objects match true ones. A pair matches above an IoU of a half."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.config.data import VOID


class Overlaps(NamedTuple):
    """A row for each pair of numbers that share a pixel, with 0 for no object."""

    true: np.ndarray
    found: np.ndarray
    pixels: np.ndarray

    def counts(self) -> np.ndarray:
        """Matches, true objects, and found ones, but for those that are mostly UNNUMBERED."""
        true, found, pixels = _summed(*self)
        found_areas = np.bincount(found, pixels)
        judged_areas = np.bincount(found, pixels * (true >= 0))
        true_areas = np.bincount(true := true.clip(0), pixels)
        is_match = 3 * pixels > true_areas[true] + found_areas[found]
        totals = (np.sum(flags[1:]) for flags in (true_areas > 0, 2 * judged_areas > found_areas))
        return np.array([np.sum(is_match & (true > 0) & (found > 0)), *totals])


def overlaps_of(true: np.ndarray, found: np.ndarray) -> Overlaps:
    """Pixels whose true number is VOID do not count. UNNUMBERED ones lie in no true object."""
    counted = (true > 0) | ((true != VOID) & (found > 0))
    return _summed(true[counted], found[counted], None)


def object_metrics(counts: np.ndarray) -> dict[str, float]:
    """From each image's `counts`. The count error is relative, and a mean over the images."""
    matches, true, found = np.transpose(counts)
    return {
        "f1": float(2 * matches.sum() / max(true.sum() + found.sum(), 1)),
        "count_error": float(np.mean(np.abs(found - true) / true.clip(1))),
    }


def _summed(true: np.ndarray, found: np.ndarray, pixels: np.ndarray | None) -> Overlaps:
    base = int(found.max(initial=0)) + 1
    keys, places = np.unique(true.astype(np.int64) * base + found, return_inverse=True)
    return Overlaps(*np.divmod(keys, base), np.bincount(places, pixels))
