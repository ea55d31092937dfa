"""Convolutions with about half of the multiplications: several rows of output from six products.

Reference: Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", CVPR 2016.
The same along the columns would save more, but lose it again in transforming the kernel.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jcseg_jax.backbones.layers import convolve
from jcseg_jax.runtime.plain import fast_path_of

# The rows are a polynomial's coefficients, which is evaluated at these points and at infinity.
_POINTS, _DIVISORS = (0, 1, -1, 2, -2), (4, -6, -6, 24, 24, 1)
_OF_ROWS = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_FEWEST_ROWS, _FEWEST_CHANNELS = 12, 32  # below which the plain convolution is faster


@fast_path_of(lambda x, kernel, padding: convolve(x, kernel, 1, (padding, padding)))
def convolve_quickly(
    x: Float[Array, "n height width inputs"],
    kernel: Float[Array, "size size inputs outputs"],
    padding: int,
) -> Float[Array, "n rows columns outputs"]:
    """At stride 1, for a size of 3 or 5."""
    (count, height, width, channels), size = x.shape, len(kernel)
    rows, step = height + 2 * padding + 1 - size, 7 - size
    if rows < _FEWEST_ROWS or channels < _FEWEST_CHANNELS:
        return convolve(x, kernel, 1, (padding, padding))
    groups = -(-rows // step)
    below = step * (groups + 5 // step) - height - padding
    x = jnp.pad(x, ((0, 0), (padding, below), (0, 0), (0, 0)))
    x = x.reshape(count, -1, step, width, channels)
    inputs = _mix(_OF_ROWS, [x[:, i // step : groups + i // step, i % step] for i in range(6)])
    kernels = _mix(_powers(size) / np.array(_DIVISORS)[:, None], list(kernel))
    products = [
        convolve(mixed, weights[None], 1, (0, padding))
        for mixed, weights in zip(inputs, kernels, strict=True)
    ]
    return jax.lax.collapse(jnp.stack(_mix(_powers(step).T, products), axis=2), 1, 3)[:, :rows]


def _powers(count: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


def _mix(matrix: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    return [
        reduce(jnp.add, (gain * part for gain, part in zip(row, parts, strict=True) if gain))
        for row in matrix.tolist()
    ]
