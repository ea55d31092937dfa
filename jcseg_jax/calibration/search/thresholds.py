"""Moves each class's offset just as far as its area, its recall or its precision needs.

A class wins the rows in which its lead over its best rival passes a threshold. Each class in turn
gets the threshold that meets its targets, until none moves. For areas, that is coordinate ascent on
the dual of a transport problem, so the result has the highest sum of logits that those areas allow.
"""

import numpy as np

from jcseg_jax.calibration.pixel_sample import PixelSample

_MOST_SWEEPS = 60
# An area within this share of its target is met.
_CLOSE = 1e-3
# A class that its scores rule out by more than this stays out.
_REACH = 200.0


def offsets_for(
    sample: PixelSample, a: np.ndarray, b: np.ndarray, areas: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """What to add to each `b`. Targets that cannot be met are not, so check the result.

    `areas` marks the classes that are to get their true ones. `floors` are as from `floors_of`.
    """
    logits, offsets = np.ascontiguousarray(-(sample.scores * a + b).T), np.zeros(len(a))
    weights = sample.weights.astype(float)
    for _ in range(_MOST_SWEEPS):
        before, earlier = offsets.copy(), np.full(len(weights), -np.inf)
        later = [earlier]
        for label in range(len(a) - 1, 0, -1):
            later.append(np.maximum(later[-1], logits[label] - offsets[label]))
        for label, logit in enumerate(logits):
            rival, is_true = np.maximum(earlier, later.pop()), sample.labels == label
            if (areas[label] or floors[:, label].any()) and is_true.any():
                leads = (logit - rival).clip(-_REACH, _REACH) - offsets[label]
                offsets[label] += _shift(leads, weights, is_true, areas[label], *floors[:, label])
            earlier = np.maximum(earlier, logit - offsets[label])
        if (offsets == before).all():
            break
    return offsets


def _shift(
    leads: np.ndarray,
    weights: np.ndarray,
    is_true: np.ndarray,
    has_area: bool,
    recall: float,
    precision: float,
) -> float:
    """The threshold nearest to 0 that meets the targets. Floors go before the area."""
    is_won = leads > 0
    truth, called, hits = (weights @ rows for rows in (is_true, is_won, is_won & is_true))

    def meets_floors(called: np.ndarray, hits: np.ndarray) -> np.ndarray:
        return (hits / truth >= recall) & (hits / np.maximum(called, 1) >= precision)

    misses_floor = not meets_floors(called, hits)
    if not misses_floor and (not has_area or abs(called - truth) <= _CLOSE * truth):
        return 0.0
    grows = (hits / truth < recall or called == 0) if misses_floor else called < truth
    sign, rows = 1 if grows else -1, np.flatnonzero(is_won != grows)
    # Rows whose leads differ only by rounding change hands together.
    unit = 1e-7 * np.abs(leads).max() or 1.0
    distances = np.round(np.abs(leads[rows]) / unit) * unit
    # Most moves are short, so the nearest rows are sorted first.
    for count in (1024, 16_384, len(rows)):
        reach = np.partition(distances, count)[count] if count < len(rows) else np.inf
        near = distances < reach
        places, groups = np.unique(distances[near], return_inverse=True)
        moved = sign * weights[rows[near]]
        areas = called + np.bincount(groups, moved).cumsum()
        hits_at = hits + np.bincount(groups, moved * is_true[rows[near]]).cumsum()
        is_met = meets_floors(areas, hits_at)
        # On the way to an area, the last threshold within the floors is as far as it may go.
        stops = np.flatnonzero(is_met if misses_floor else (sign * (areas - truth) >= 0) | ~is_met)
        if len(stops) and (stops[0] + 1 < len(places) or reach == np.inf):
            break
    if not len(stops):
        return 0.0
    # Rows come in lumps, and always passing the area would never settle.
    errors, first = np.abs(np.append(called, areas) - truth), stops[0]
    passed = first + (is_met[first] and (misses_floor or errors[first + 1] < errors[first]))
    edges = np.append(places, places[-1] + 1)
    return -sign * (edges[passed - 1] + edges[passed]) / 2 if passed else 0.0
