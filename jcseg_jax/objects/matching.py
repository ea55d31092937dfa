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
        """Matches, true objects, and found ones.

        A found one without a match is left out if it is mostly VOID or UNNUMBERED, since it may be
        a true one. VOID pixels do not count in an IoU.
        """
        true, found, pixels = _summed(*self)
        is_judged = np.bincount(found, np.where(true >= 0, pixels, -pixels)) > 0
        found_areas = np.bincount(found, pixels * (true != VOID))
        true_areas = np.bincount(true := true.clip(0), pixels)
        is_match = (3 * pixels > true_areas[true] + found_areas[found]) & (true > 0) & (found > 0)
        is_judged[found[is_match]] = True
        return np.array([is_match.sum(), np.count_nonzero(true_areas[1:]), is_judged[1:].sum()])


def overlaps_of(true: np.ndarray, found: np.ndarray) -> Overlaps:
    """Of two maps of numbers. The true ones may also be VOID or UNNUMBERED."""
    counted = (true > 0) | (found > 0)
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
