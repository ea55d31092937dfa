"""Each superpixel's best score per class, over all the regions that contain it.

With a < 0 the sigmoid rises with the score, so this maximum commutes with calibration and is taken
once, before any search.
"""

from collections import defaultdict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

_NODES_PER_BATCH = 4096


@jax.jit
@jax.vmap
def push_down(
    parents: Integer[Array, "trees nodes"], scores: Float[Array, "trees nodes classes"]
) -> Float[Array, "nodes classes"]:
    """For a batch of images, the maximum over each node's ancestors and over the trees.

    Pointer doubling: after k steps a node has seen 2^k ancestors. Padding is its own parent.
    """

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, best = state
        take = jax.vmap(lambda values, index: values[index])
        return take(above, above), jnp.maximum(best, take(best, above))

    steps = (parents.shape[1] - 1).bit_length()
    return jax.lax.fori_loop(0, steps, double, (parents, scores))[1].max(axis=0)


def propagate(images: Sequence[tuple[np.ndarray, np.ndarray, int]]) -> list[np.ndarray]:
    """(parents, node scores, number of superpixels) of each image -> (superpixels, classes)."""
    buckets = defaultdict(list)
    for index, (parents, scores, _) in enumerate(images):
        nodes = max(256, 1 << (parents.shape[1] - 1).bit_length())
        buckets[len(parents), nodes, scores.shape[2]].append(index)

    results = {}
    for (trees, nodes, classes), members in buckets.items():
        size = max(1, _NODES_PER_BATCH // nodes) if len(images) > 1 else 1
        for first in range(0, len(members), size):
            batch = members[first : first + size]
            all_parents = np.tile(np.arange(nodes, dtype=np.int32), (size, trees, 1))
            all_scores = np.zeros((size, trees, nodes, classes), np.float32)
            for slot, index in enumerate(batch):
                parents, scores, _ = images[index]
                all_parents[slot, :, : parents.shape[1]] = parents
                all_scores[slot, :, : parents.shape[1]] = scores
            best = np.asarray(push_down(all_parents, all_scores))
            for slot, index in enumerate(batch):
                results[index] = best[slot, : images[index][2]].copy()
    return [results[index] for index in range(len(images))]
