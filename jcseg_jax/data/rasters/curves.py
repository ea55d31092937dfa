"""A curve for each band, which takes its stored values to about 0 to 1 at full depth.

It is the mean of a straight stretch and of the band's cumulative histogram. So two common values
end far apart even where they differ by a tiny share of the band's range.
"""

from collections.abc import Sequence

import numpy as np

from jcseg_jax.data.rasters.intensity import has_data

Curve = tuple[float, ...]  # the band's quantiles at `_LEVELS`
_LEVELS = np.linspace(0, 1, 33).clip(0.001, 0.999)
# Beyond its ends, a curve goes on for this share of its range.
_REACH = 1.0


def curves_of(samples: np.ndarray) -> tuple[Curve, ...]:
    """From (pixels, bands) values, with NaN where there is no data."""
    curves = []
    for band in samples.T:
        known = band[np.isfinite(band)] if np.isfinite(band).any() else np.zeros(1)
        knots = np.quantile(known, _LEVELS, method="nearest")
        if knots[0] == knots[-1]:
            knots[[0, -1]] = known.min(), known.max()
        curves.append(tuple(knots.tolist()))
    return tuple(curves)


def curved(values: np.ndarray, curves: Sequence[Curve], no_data: float | None) -> np.ndarray:
    """(H, W, bands) as float32. A band that is absent, or has no data, gets its median."""
    result = np.empty((*values.shape[:2], len(curves)), np.float32)
    for band, curve in enumerate(curves):
        stored: float | np.ndarray
        stored = median = curve[len(curve) // 2]
        if band < values.shape[2]:
            # A dark pixel's band may well be 0.
            is_known = has_data(values[..., band], no_data or None)
            stored = np.where(is_known, values[..., band], median)
        result[..., band] = np.interp(stored, *points_of(curve))
    return result


def points_of(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    knots, places = np.unique(curve, return_inverse=True)
    ranks = np.bincount(places, np.linspace(0, 1, len(curve))) / np.bincount(places)
    span = np.ptp(knots) or max(1.0, abs(knots[0]))
    knots = np.concatenate([[knots[0] - _REACH * span], knots, [knots[-1] + _REACH * span]])
    return knots, ((knots - knots[1]) / span + np.concatenate([[0], ranks, [1]])) / 2
