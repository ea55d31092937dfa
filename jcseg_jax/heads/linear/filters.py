"""Filters on a tile's bands: what the head sees of them, and how its edges follow theirs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcseg_jax.backbones.layers import convolve, with_edges
from jcseg_jax.features.maps import STRIDES
from jcseg_jax.runtime.plain import fast_path_of

Grid = Float[Array, "rows columns channels"]
_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16
_RADIUS = 3
# Bands run from 0 to 1. A window of less variance than this has no edge.
_FLAT = 2e-4


def band_maps(bands: Array) -> list[Array]:
    """One for each stride: a Laplacian pyramid, in which the finest map has the bands too."""
    level, maps = bands.astype(jnp.float32), list[Array]()
    for _ in STRIDES:
        blurred = _smoothed(level, _BINOMIAL)
        maps.append(level - blurred if maps else jnp.concatenate([level, level - blurred], axis=2))
        level = blurred[::2, ::2]
    return maps


def guided(values: Grid, bands: Array) -> Grid:
    """In each window, the values become a linear function of the image's brightness.

    Reference: He, Sun and Tang, "Guided Image Filtering", ECCV 2010.
    """
    box = np.full(2 * _RADIUS + 1, 1 / (2 * _RADIUS + 1))
    guide = bands.astype(jnp.float32).mean(axis=2, keepdims=True)
    centre, mean = _smoothed(guide, box), _smoothed(values, box)
    variance = _smoothed(guide**2, box) - centre**2
    slope = (_smoothed(guide * values, box) - centre * mean) / (variance + _FLAT)
    return _smoothed(slope, box) * guide + _smoothed(mean - slope * centre, box)


def _convolved(grid: Array, kernel: np.ndarray) -> Array:
    margin, line = len(kernel) // 2, jnp.asarray(kernel[:, None].repeat(grid.shape[2], axis=1))
    padded = with_edges(grid[None], margin, margin)
    down = convolve(padded, line[:, None, None], 1, (0, 0))
    return convolve(down, line[None, :, None], 1, (0, 0))[0]


@fast_path_of(_convolved)
def _smoothed(grid: Array, kernel: np.ndarray) -> Array:
    for axis in (0, 1):
        margins = [(len(kernel) // 2,) * 2 if own == axis else (0, 0) for own in range(3)]
        # Or XLA would compute each filter's input anew for every tap.
        padded = jax.lax.optimization_barrier(jnp.pad(grid, margins, "edge"))
        taps = [
            float(weight) * jax.lax.slice_in_dim(padded, at, at + grid.shape[axis], axis=axis)
            for at, weight in enumerate(kernel)
        ]
        grid = sum(taps[1:], taps[0])
    return grid
