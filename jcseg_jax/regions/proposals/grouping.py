"""Greedy merging of neighbouring regions into one binary hierarchy."""

import numpy as np

from jcseg_jax.runtime.kernels import njit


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
