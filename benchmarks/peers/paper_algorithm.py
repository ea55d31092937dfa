"""Calibration as the paper does it: a whole evaluation of the loss for every candidate.

Each evaluation takes each region's best class, pushes it down the hierarchies, and looks the
superpixels up in their label counts. It is compiled by Numba and runs on all cores. It compares
logits and scores a region that both hierarchies share once, both of which only make it faster.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from jcseg_jax.joint.descent import A_GRID, A_START, B_GRID


class Packed(NamedTuple):
    """All images' arrays, joined."""

    scores: np.ndarray  # (regions, classes)
    parents: np.ndarray  # (trees, nodes)
    node_regions: np.ndarray  # (trees, nodes)
    pixels: np.ndarray  # (superpixels, classes)
    starts: np.ndarray  # (images + 1, 3): each image's first region, node and superpixel


@njit(parallel=True, fastmath=True)
def _evaluate(data: Packed, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each image and class: the pixels labelled rightly, and whether it is predicted."""
    scores, parents, node_regions, pixels, starts = data
    hits = np.zeros((len(starts) - 1, len(a)), np.int64)
    present = np.zeros(hits.shape, np.bool_)
    for image in prange(len(starts) - 1):
        first_region, first_node, first_leaf = starts[image]
        regions, nodes, leaves = starts[image + 1] - starts[image]
        own, own_label = np.empty(regions, np.float32), np.empty(regions, np.int64)
        for region in range(regions):
            top, top_label = np.float32(-1e30), 0
            for label in range(len(a)):
                value = -(a[label] * scores[first_region + region, label] + b[label])
                if value > top:
                    top, top_label = value, label
            own[region], own_label[region] = top, top_label
        winner, best = np.empty(nodes, np.int64), np.arange(leaves)
        for tree in range(len(parents)):
            for node in range(nodes - 1, -1, -1):
                region, parent = (
                    node_regions[tree, first_node + node],
                    parents[tree, first_node + node],
                )
                beaten = parent != node and own[winner[parent]] > own[region]
                winner[node] = winner[parent] if beaten else region
            for leaf in range(leaves):
                if own[winner[leaf]] > own[best[leaf]]:
                    best[leaf] = winner[leaf]
        for leaf in range(leaves):
            hits[image, own_label[best[leaf]]] += pixels[first_leaf + leaf, own_label[best[leaf]]]
            present[image, own_label[best[leaf]]] = True
    return hits, present


def loss(data: Packed, parameters: np.ndarray, truth: np.ndarray) -> float:
    """One minus class accuracy for pixel totals, or the Hamming loss for each image's tags."""
    hits, present = _evaluate(data, *parameters)
    totals = truth.sum(axis=0) if truth.ndim == 2 else truth
    occurs = totals > 0
    if truth.ndim == 2:
        return float(((present != truth).sum(axis=0)[occurs] / totals[occurs]).sum())
    return float(1 - (hits.sum(axis=0)[occurs] / totals[occurs]).mean())


def start(classes: int) -> np.ndarray:
    return np.array([[A_START] * classes, [0] * classes], np.float32)


def sweep(data: Packed, truth: np.ndarray) -> float:
    """The loss after one sweep from the paper's start."""
    parameters = start(data.scores.shape[1])
    best = loss(data, parameters, truth)
    for label in range(parameters.shape[1]):
        for row, grid in enumerate((A_GRID, B_GRID)):
            for value in grid:
                trial = parameters.copy()
                trial[row, label] = value
                if (reached := loss(data, trial, truth)) < best:
                    parameters, best = trial, reached
    return best
