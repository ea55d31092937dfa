"""Graph-based oversegmentation (Felzenszwalb and Huttenlocher, IJCV 2004).

Gives scikit-image's partition, except where edges tie: here ties go by position, so the result is
the same on every machine.
"""

from typing import Any

import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Int32, UInt8

from jcseg_jax.runtime.kernels import njit

_NO_EDGE = np.uint64(2**64 - 1)


def felzenszwalb(
    image: UInt8[np.ndarray, "h w 3"], scale: float, sigma: float, min_size: int
) -> Int32[np.ndarray, "h w"]:
    """Superpixel of each pixel, numbered from 0 in reading order."""
    height, width = image.shape[:2]
    smooth = scipy.ndimage.gaussian_filter(image * (1 / 255), (sigma, sigma, 0))
    # Costs within 1e-10 of each other tie, since a key drops at least 19 of their bits.
    index_mask = np.uint64(2 ** max(19, (4 * height * width).bit_length()) - 1)
    costs, keys = _edges(smooth, index_mask)
    keys.sort()
    return _join(costs, keys, index_mask, width, scale / 255, min_size).reshape(height, width)


@njit()
def _edges(image: np.ndarray, index_mask: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    """Edge `4 * pixel + direction` has a cost, and a key: the cost's top bits, then its index.

    Sorting such keys is several times as fast as an argsort of the costs.
    """
    height, width = image.shape[:2]
    costs = np.zeros(4 * height * width)
    bits = costs.view(np.uint64)
    keys = np.full(costs.size, _NO_EDGE)
    for y in range(height):
        for x in range(width):
            for direction, (dy, dx) in enumerate(((0, 1), (1, 0), (1, 1), (1, -1))):
                if y + dy < height and 0 <= x + dx < width:
                    squared = 0.0
                    for channel in range(3):
                        squared += (image[y, x, channel] - image[y + dy, x + dx, channel]) ** 2
                    edge = 4 * (y * width + x) + direction
                    costs[edge] = np.sqrt(squared)
                    keys[edge] = (bits[edge] & ~index_mask) | np.uint64(edge)
    return costs, keys


@njit(inline="always")
def _root(parent: np.ndarray, node: Any) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@njit(inline="always")
def _unite(parent: np.ndarray, size: np.ndarray, first: int, second: int) -> int:
    if size[first] < size[second]:
        first, second = second, first
    parent[second] = first
    size[first] += size[second]
    return first


@njit()
def _join(
    costs: np.ndarray,
    keys: np.ndarray,
    index_mask: np.uint64,
    width: int,
    scale: float,
    min_size: int,
) -> np.ndarray:
    pixels = costs.size // 4
    step = np.array([1, width, width + 1, width - 1])
    parent = np.arange(pixels).astype(np.int32)
    size = np.ones(pixels, np.int32)
    # Single precision, as in scikit-image.
    threshold = np.full(pixels, scale, np.float32)
    refused = np.empty((costs.size, 2), np.int32)
    count = 0
    for key in keys:
        if key == _NO_EDGE:
            break
        edge = np.int64(key & index_mask)
        first = _root(parent, edge >> 2)
        second = _root(parent, (edge >> 2) + step[edge & 3])
        if first == second:
            continue
        if costs[edge] < min(threshold[first], threshold[second]):
            root = _unite(parent, size, first, second)
            threshold[root] = costs[edge] + scale / size[root]
        else:
            refused[count, 0], refused[count, 1] = first, second
            count += 1

    for index in range(count):
        first, second = _root(parent, refused[index, 0]), _root(parent, refused[index, 1])
        if first != second and min(size[first], size[second]) < min_size:
            _unite(parent, size, first, second)

    number = np.full(pixels, -1, np.int32)
    superpixels = np.empty(pixels, np.int32)
    count = 0
    for pixel in range(pixels):
        root = _root(parent, pixel)
        if number[root] < 0:
            number[root] = count
            count += 1
        superpixels[pixel] = number[root]
    return superpixels
