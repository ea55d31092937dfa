"""Filters on a tile's bands: what the head sees of them, and how its edges follow theirs.

They work on planes, (channels, rows, columns), of NumPy or of JAX.
"""

from functools import reduce
from operator import iadd
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcseg_jax.backbones.layers import convolve, with_edges
from jcseg_jax.features.maps import STRIDES
from jcseg_jax.heads.head import along
from jcseg_jax.runtime.plain import fast_path_of

_BINOMIAL, _WINDOW = (2, 2, 2, 2), (7,)  # the widths of box filters that follow each other
# Bands run from 0 to 1. A window of less variance than this has no edge.
_FLAT = 2e-4


def planes_of(grid: Any) -> Any:
    """From (rows, columns, channels)."""
    return grid.transpose(2, 0, 1).astype(np.float32).copy()


def pyramid(bands: Any) -> list[Any]:
    """A Laplacian pyramid with a level for each stride. The finest has the bands too."""
    xp, level, levels = bands.__array_namespace__(), bands, list[Any]()
    for _ in STRIDES:
        blurred = _smoothed(level, _BINOMIAL)
        levels.append(level - blurred if levels else xp.concatenate([level, level - blurred]))
        level = blurred[:, ::2, ::2]
    return levels


def guided(values: Any, bands: Any) -> Any:
    """In each window, the values become a linear function of the image's brightness.

    Reference: He, Sun and Tang, "Guided Image Filtering", ECCV 2010.
    """
    guide = bands.mean(axis=0, keepdims=True)
    centre, mean = _smoothed(guide, _WINDOW), _smoothed(values, _WINDOW)
    variance = _smoothed(guide**2, _WINDOW) - centre**2
    slope = (_smoothed(guide * values, _WINDOW) - centre * mean) / (variance + _FLAT)
    return _smoothed(slope, _WINDOW) * guide + _smoothed(mean - slope * centre, _WINDOW)


def _convolved(planes: Any, widths: tuple[int, ...]) -> Any:
    kernel = reduce(np.convolve, (np.full(width, 1 / width, np.float32) for width in widths))
    margin, line = len(kernel) // 2, jnp.asarray(kernel[:, None].repeat(len(planes), axis=1))
    grid = with_edges(planes.transpose(1, 2, 0)[None], margin, margin)
    down = convolve(grid, line[:, None, None], 1, (0, 0))
    return convolve(down, line[None, :, None], 1, (0, 0))[0].transpose(2, 0, 1)


@fast_path_of(_convolved)
def _smoothed(planes: Any, widths: tuple[int, ...]) -> Any:
    margins = ((sum(widths) - len(widths)) // 2,) * 2
    planes = planes.__array_namespace__().pad(planes, ((0, 0), margins, margins), "edge")
    for axis in (1, 2):
        for width in widths:
            length = planes.shape[axis] - width + 1
            first, second, *rest = (along(planes, axis, at, at + length) for at in range(width))
            planes = reduce(iadd, rest, first + second)
    return planes / float(np.prod(widths) ** 2)
