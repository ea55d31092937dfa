"""Hierarchies of regions as arrays of parents, and the maximum over the regions of each leaf.

The trees of an image share their leaves, the superpixels, which come first. A root and padding are
their own parents. A tree may have several roots, and a node any number of children.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer


class Forests(NamedTuple):
    parents: np.ndarray  # (images, trees, nodes)
    scores: np.ndarray  # (images, trees, nodes, classes)
    counts: np.ndarray  # (images, nodes, classes): zero for padding and inner nodes
    images: np.ndarray  # (images, nodes): each leaf's image, and -1 for other nodes


def pad_forests(
    parents: Sequence[Any],
    scores: Sequence[Any],
    counts: Sequence[Any] | None = None,
    nodes: int = 0,
) -> Forests:
    """Stacks images whose forests differ in size. It runs in NumPy, before any `jit`.

    Args:
        parents: For each image, each tree's (nodes,) parents. Trees may differ in length.
        scores: For each image, each tree's (nodes, classes) scores.
        counts: For each image, the (leaves, classes) true pixels of its superpixels.
        nodes: The least length of the result. Results of one length share a compilation.

    Example:
        >>> forests = pad_forests([[[2, 2, 2]], [[0]]], [np.ones((1, 3, 4)), np.ones((1, 1, 4))])
        >>> forests.parents.tolist(), forests.images.tolist()
        ([[[2, 2, 2]], [[0, 1, 2]]], [[0, 0, -1], [1, -1, -1]])
    """
    nodes = max(nodes, *(len(tree) for trees in parents for tree in trees))
    images, trees, classes = len(parents), max(map(len, parents)), len(scores[0][0][0])
    padded = Forests(
        np.tile(np.arange(nodes, dtype=np.int32), (images, trees, 1)),
        np.zeros((images, trees, nodes, classes), np.float32),
        np.zeros((images, nodes, classes), np.float32),
        np.full((images, nodes), -1, np.int32),
    )
    for image, forest in enumerate(zip(parents, scores, strict=True)):
        # An image with fewer trees repeats them, which changes no maximum.
        for tree, (above, values) in zip(range(trees), cycle(zip(*forest, strict=True))):
            padded.parents[image, tree, : len(above)] = above
            padded.scores[image, tree, : len(above)] = values
        is_child = padded.parents[image] != np.arange(nodes)
        leaves = padded.parents[image][is_child].min(initial=min(map(len, forest[0])))
        padded.images[image, :leaves] = image
        if counts is not None:
            padded.counts[image, : len(counts[image])] = counts[image]
    return padded


@jax.jit
def top_down_max(
    parents: Integer[Array, "trees nodes"], scores: Float[Array, "trees nodes classes"]
) -> Float[Array, "nodes classes"]:
    """Each superpixel's best score for each class, over all the regions that contain it.

        best[s, c] = max over regions r that contain s of w_c . x_r

    This is the maximum over regions in the paper's equation 1. With a < 0 the sigmoid rises with
    the score, so the maximum commutes with calibration and is taken once, before any search.

    Args:
        parents: The index of each node's parent.
        scores: Each node's score for each class.

    Returns:
        A row for each node. Only those of the leaves have a meaning.

    Example:
        >>> scores = jnp.array([[[3.0, 0.0], [0.0, 1.0], [1.0, 2.0]]])
        >>> top_down_max(jnp.array([[2, 2, 2]]), scores)[:2].tolist()
        [[3.0, 2.0], [1.0, 2.0]]
    """

    # Pointer doubling: after k steps a node has seen 2^k ancestors.
    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, best = state
        take = jax.vmap(lambda values, index: values[index])
        return take(above, above), jnp.maximum(best, take(best, above))

    steps = (parents.shape[1] - 1).bit_length()
    return jax.lax.fori_loop(0, steps, double, (parents, scores))[1].max(axis=0)


def leaf_maxima(parents: np.ndarray, scores: np.ndarray, leaves: int) -> np.ndarray:
    """`top_down_max` for one of many images, padded so that few sizes are compiled."""
    nodes = max(256, 1 << (parents.shape[1] - 1).bit_length())
    padded = pad_forests([parents], [scores], nodes=nodes)
    return np.asarray(top_down_max(padded.parents[0], padded.scores[0]))[:leaves].copy()
