"""The SVM targets of one image."""

import numpy as np

from jcseg_jax.data.images import resize_labels
from jcseg_jax.regions.svm import samples
from jcseg_jax.training.regions import ForestCounts, HasRegions


def targets_of(item: HasRegions, shape: ForestCounts, rule: str) -> np.ndarray:
    """A row for each region; the paper's rule adds one for each ground-truth region."""
    if shape.pixels is None:
        return samples.by_tags(item.tags, shape.num_regions)
    if rule == "purity":
        return purity_targets(shape, shape.pixels)
    labels = item.labels()
    assert labels is not None
    return samples.by_overlap(item.forest(), resize_labels(labels, item.shape), len(item.tags))


def purity_targets(shape: ForestCounts, superpixel_counts: np.ndarray) -> np.ndarray:
    pixels, sizes = shape.sum_up(superpixel_counts), shape.sum_up(shape.sizes[:, None])[:, 0]
    return samples.at_least_one(samples.by_purity(pixels, sizes), pixels, sizes)
