"""Which regions are positive (+1), negative (-1) or ignored (0) for each class."""

import numpy as np
from jaxtyping import Bool, Int8, Integer
from skimage.measure import label as connected_components

from jcseg_jax.regions.proposals.forest import Forest

_PURE, _IMPURE = 0.7, 0.3


def by_purity(
    forest: Forest,
    counts: Integer[np.ndarray, "leaves classes"],
    sizes: Integer[np.ndarray, " leaves"],
) -> Int8[np.ndarray, "regions classes"]:
    """Positive above 70% of a region's labelled pixels, negative below 30%, ignored if mostly void.

    A class that is present but has no positive gets its best-overlapping region. Without that, one
    that is always thinner than a superpixel would never be learned.
    """
    pixels, sizes = forest.sum_up(counts), forest.sum_up(sizes[:, None])
    labelled = pixels.sum(axis=1, keepdims=True)
    targets = (pixels > _PURE * labelled).astype(np.int8) - (pixels < _IMPURE * labelled)
    targets *= 2 * labelled >= sizes
    missing = np.flatnonzero(pixels.any(axis=0) & ~(targets > 0).any(axis=0))
    overlap = pixels / np.maximum(sizes + pixels.max(axis=0) - pixels, 1)
    targets[overlap[:, missing].argmax(axis=0), missing] = 1
    return targets


def ground_truth_regions(labels: Integer[np.ndarray, "h w"]) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's 8-connected region of one class (-1 for void), and each region's class."""
    components = connected_components(labels, background=-1, connectivity=2).astype(np.int32) - 1
    classes = np.zeros(components.max() + 1, np.int32)
    classes[components[components >= 0]] = labels[components >= 0]
    return components, classes


def truth_forest(labels: Integer[np.ndarray, "h w"]) -> tuple[Forest, int]:
    """The ground-truth regions, and their number. Void pixels form one more, at the end."""
    regions, classes = ground_truth_regions(labels)
    regions[regions < 0] = len(classes)
    return Forest(regions, np.arange(regions.max() + 1, dtype=np.int32)[None]), len(classes)


def by_overlap(
    forest: Forest, labels: Integer[np.ndarray, "h w"], num_classes: int
) -> Int8[np.ndarray, "samples classes"]:
    """The paper's samples: the forest's regions, followed by the ground-truth regions.

    Positives are the ground-truth regions, and proposals whose IoU with one is above 0.5.
    Negatives are all regions of an image that does not have the class.
    """
    components, classes = ground_truth_regions(labels)
    targets = np.full((forest.num_regions + len(classes), num_classes), -1, np.int8)
    if len(classes):
        shared = forest.sum_up(forest.count(components, len(classes)))
        areas = np.bincount(components[components >= 0])
        regions, matches = np.nonzero(2 * shared > forest.sizes[:, None] + areas - shared)
        targets[:, classes] = 0
        targets[regions, classes[matches]] = 1
        targets[forest.num_regions + np.arange(len(classes)), classes] = 1
    return targets


def by_tags(
    tags: Bool[np.ndarray, " classes"], regions: int
) -> Int8[np.ndarray, "regions classes"]:
    """Every region of an image is positive for its tags and negative for the other classes."""
    return np.tile(np.where(tags, 1, -1).astype(np.int8), (regions, 1))
