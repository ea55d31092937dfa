"""Generated forests, scores and labels of SIFT Flow's size."""

import jax
import numpy as np

from benchmarks.peers.paper_algorithm import Packed
from jcseg_jax import joint
from jcseg_jax.calibration.image_scores import ImageScores

IMAGES, LEAVES, TREES, CLASSES = 2488, 93, 2, 33
_NODES = 2 * LEAVES - 1


def generated(images: int = IMAGES) -> tuple[list[ImageScores], Packed]:
    """Each image's rows, and the same forests for the paper's algorithm.

    An image has up to five classes, of which most are rare. A region's score for a class is that
    class's share of it plus noise, and lower for rare classes. Each tree merges random pairs.
    """
    random, every = np.random.default_rng(0), np.arange(images)
    frequencies = 1 / np.arange(1, CLASSES + 1) ** 1.5
    shown = random.choice(CLASSES, (images, 1, 5), p=frequencies / frequencies.sum())
    labels = np.take_along_axis(shown, random.integers(5, size=(images, LEAVES, 2)), axis=2)
    sizes = random.integers(100, [1200, 200], labels.shape, np.int32)
    pixels = (np.eye(CLASSES, dtype=np.int32)[labels] * sizes[..., None]).sum(2, np.int32)

    parents = np.full((images, TREES, _NODES), _NODES - 1)
    counts = np.zeros((images, TREES, _NODES, CLASSES), np.float32)
    counts[:, :, :LEAVES] = pixels[:, None]
    for tree in range(TREES):
        roots = np.tile(np.arange(LEAVES), (images, 1))
        for node in range(LEAVES, _NODES):
            roots = random.permuted(roots, axis=1)
            for child in roots.T[:2]:
                parents[every, tree, child] = node
                counts[:, tree, node] += counts[every, tree, child]
            roots = np.column_stack([roots[:, 2:], np.full(images, node)])
    scores = counts / counts.sum(axis=3, keepdims=True) + np.float32(0.2 * np.log(frequencies))
    scores += 0.3 * random.standard_normal(scores.shape, np.float32)
    scores[:, 1:, :LEAVES] = scores[:, :1, :LEAVES]

    best = np.asarray(jax.vmap(joint.top_down_max)(parents, scores))[:, :LEAVES]
    regions = np.concatenate([scores[:, 0], *scores[:, 1:, LEAVES:].swapaxes(0, 1)], axis=1)
    nodes = np.arange(_NODES)
    node_regions = nodes + (nodes >= LEAVES) * (LEAVES - 1) * np.arange(TREES)[:, None]
    packed = Packed(
        regions.reshape(-1, CLASSES),
        np.hstack(list(parents)),
        np.tile(node_regions, images),
        pixels.reshape(-1, CLASSES),
        np.outer(np.arange(images + 1), [regions.shape[1], _NODES, LEAVES]),
    )
    return [*map(ImageScores, best, pixels)], packed
