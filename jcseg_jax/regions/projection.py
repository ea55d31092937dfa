"""A linear map from pooled features to the shorter, better-scaled vectors that the SVMs see."""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

# Outputs always have this total variance, so that one regularisation suits every backbone.
_TOTAL_VARIANCE = 512
# A few geometric features would otherwise drown among a thousand others.
_GEOMETRY_GAIN = 3


class Projection(NamedTuple):
    mean: np.ndarray  # (features,)
    matrix: np.ndarray  # (features, dimensions), or (features,) to scale each feature alone

    @property
    def dimensions(self) -> int:
        return self.matrix.shape[-1]


def fit_projection(sample: np.ndarray, dimensions: int | None, geometry: int = 0) -> Projection:
    """Standardises, then keeps the principal components and whitens them half-way.

    Full whitening blows up noise, to which rare classes overfit. With `dimensions` None, features
    are only centred and scaled by one number, as in R-CNN.
    """
    mean = sample.mean(axis=0)
    centred = sample - mean
    spread = np.sqrt((centred**2).mean(axis=0, dtype=np.float64))
    if dimensions is None:
        gain = np.sqrt(_TOTAL_VARIANCE / max((spread**2).sum(), 1e-20))
        return Projection(mean, np.full_like(mean, gain))
    gains = 1 / (spread + 0.05 * max(np.median(spread), spread.mean() / 10, 1e-6))
    gains[len(gains) - geometry :] *= _GEOMETRY_GAIN
    centred *= gains.astype(np.float32)
    variances, axes = scipy.linalg.eigh(centred.T @ centred / len(sample), driver="evd")
    variances, axes = variances[: -dimensions - 1 : -1], axes[:, : -dimensions - 1 : -1]
    # A small sample spans few directions, and the others must not be blown up.
    variances = np.maximum(variances, 1e-2)
    scales = variances**-0.25 * np.sqrt(_TOTAL_VARIANCE / np.sqrt(variances).sum())
    return Projection(mean, (gains[:, None] * axes * scales).astype(np.float32))
