"""Selective Search's histograms, and its greedy merging of neighbours into a binary hierarchy."""

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.runtime.kernels import njit

COLOUR_BINS = 25
TEXTURE_BINS = 10


def colour_histograms(image: np.ndarray, superpixels: np.ndarray, count: int) -> np.ndarray:
    """(count, 75): 25 bins for each channel; rows sum to one."""
    histograms = _bin_colours(image, superpixels, count)
    return histograms / histograms.sum(axis=1, keepdims=True)


@njit()
def _bin_colours(image: np.ndarray, superpixels: np.ndarray, count: int) -> np.ndarray:
    histograms = np.zeros((count, 3 * COLOUR_BINS), np.float32)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            for channel in range(3):
                level = np.int64(image[y, x, channel]) * COLOUR_BINS // 256
                histograms[superpixels[y, x], channel * COLOUR_BINS + level] += 1
    return histograms


def texture_histograms(image: np.ndarray, superpixels: np.ndarray, count: int) -> np.ndarray:
    """(count, 240): 10 bins of Gaussian derivatives in 8 directions for each channel."""
    planes = np.pad(image.transpose(2, 0, 1), ((0, 0), (1, 1), (1, 1)), mode="edge")
    smooth = scipy.ndimage.gaussian_filter(planes, (0, 1, 1), output=np.float32, truncate=3)
    across = smooth[:, 1:-1, 2:] - smooth[:, 1:-1, :-2]
    down = smooth[:, 2:, 1:-1] - smooth[:, :-2, 1:-1]
    slopes = np.concatenate([across, down, across + down, across - down]).reshape(12, -1)
    steepest = np.maximum(slopes.max(axis=1), -slopes.min(axis=1))
    scales = (TEXTURE_BINS - 1e-3) / np.maximum(steepest, np.float32(1e-3))
    histograms = _bin_slopes(slopes, scales, superpixels.ravel(), count).reshape(count, -1)
    return histograms / histograms.sum(axis=1, keepdims=True)


@njit()
def _bin_slopes(
    slopes: np.ndarray, scales: np.ndarray, superpixels: np.ndarray, count: int
) -> np.ndarray:
    """A slope counts at its size in its own direction, and as zero in the opposite one."""
    middle = TEXTURE_BINS - 1
    signed = np.zeros((count, len(slopes), 2 * middle + 1), np.int32)
    for pixel in range(superpixels.size):
        for plane in range(len(slopes)):
            level = int(slopes[plane, pixel] * scales[plane])
            signed[superpixels[pixel], plane, middle + level] += 1
    histograms = np.zeros((count, len(slopes), 2, TEXTURE_BINS), np.float32)
    for superpixel in range(count):
        for plane in range(len(slopes)):
            for level in range(-middle, middle + 1):
                pixels = signed[superpixel, plane, middle + level]
                histograms[superpixel, plane, 0, max(level, 0)] += pixels
                histograms[superpixel, plane, 1, max(-level, 0)] += pixels
    return histograms


def neighbours(superpixels: np.ndarray, count: int) -> np.ndarray:
    """(edges, 2): each pair of superpixels that share a side, or a corner, once."""
    codes = []
    for first, second in (
        (superpixels[:, 1:], superpixels[:, :-1]),
        (superpixels[1:], superpixels[:-1]),
        (superpixels[1:, 1:], superpixels[:-1, :-1]),
        (superpixels[1:, :-1], superpixels[:-1, 1:]),
    ):
        border = first != second
        first, second = first[border], second[border]
        codes.append(np.minimum(first, second) * count + np.maximum(first, second))
    return np.stack(np.divmod(np.unique(np.concatenate(codes)), count), axis=1)


@njit(fastmath=True)
def _similarity(
    first: int, second: int, histograms: np.ndarray, sizes: np.ndarray, boxes: np.ndarray, area: int
) -> float:
    """Histogram intersection + size + fill, less the constant 2."""
    shared = 0.0
    for level in range(histograms.shape[1]):
        shared += min(histograms[first, level], histograms[second, level])
    height = max(boxes[first, 2], boxes[second, 2]) - min(boxes[first, 0], boxes[second, 0])
    width = max(boxes[first, 3], boxes[second, 3]) - min(boxes[first, 1], boxes[second, 1])
    together = sizes[first] + sizes[second]
    return shared - together / area - (height * width - together) / area


@njit()
def group(
    edges: np.ndarray, histograms: np.ndarray, sizes: np.ndarray, boxes: np.ndarray
) -> np.ndarray:
    """Parent of each of the 2S-1 nodes, merging the most similar neighbours first."""
    leaves, area = len(sizes), sizes.sum()
    parents = np.arange(2 * leaves - 1).astype(np.int32)
    # A merged region takes over the slot of its first part.
    node_in_slot = np.arange(leaves)
    edges, histograms, sizes, boxes = edges.copy(), histograms.copy(), sizes.copy(), boxes.copy()
    similarity = np.array([_similarity(a, b, histograms, sizes, boxes, area) for a, b in edges])
    linked_to = np.full(leaves, -1)
    alive = len(edges)
    for node in range(leaves, 2 * leaves - 1):
        best = np.argmax(similarity[:alive])
        kept, gone = edges[best, 0], edges[best, 1]
        parents[node_in_slot[kept]] = parents[node_in_slot[gone]] = node
        node_in_slot[kept] = node
        share = sizes[gone] / (sizes[kept] + sizes[gone])
        for level in range(histograms.shape[1]):
            histograms[kept, level] += share * (histograms[gone, level] - histograms[kept, level])
        sizes[kept] += sizes[gone]
        for axis in range(2):
            boxes[kept, axis] = min(boxes[kept, axis], boxes[gone, axis])
            boxes[kept, axis + 2] = max(boxes[kept, axis + 2], boxes[gone, axis + 2])

        survivors = 0
        for edge in range(alive):
            first, second, value = edges[edge, 0], edges[edge, 1], similarity[edge]
            first_merged = first == kept or first == gone
            second_merged = second == kept or second == gone
            if first_merged or second_merged:
                other = second if first_merged else first
                if (first_merged and second_merged) or linked_to[other] == node:
                    continue
                linked_to[other] = node
                first, second = kept, other
                value = _similarity(kept, other, histograms, sizes, boxes, area)
            edges[survivors, 0], edges[survivors, 1], similarity[survivors] = first, second, value
            survivors += 1
        alive = survivors
    return parents
