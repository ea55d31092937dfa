"""Region proposals: Selective Search, and one oversegmentation alone."""

import numpy as np

from jcseg_jax.config.limits import MAX_SUPERPIXELS
from jcseg_jax.errors import InputError
from jcseg_jax.regions.proposals.felzenszwalb import felzenszwalb
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.proposals.grouping import (
    colour_histograms,
    group,
    neighbours,
    texture_histograms,
)


def selective_search(
    image: np.ndarray, *, scale: float = 100.0, sigma: float = 0.8, min_size: int = 100
) -> Forest:
    """Two hierarchies over one oversegmentation of a uint8 RGB image.

    The first merges by colour + texture + size + fill, the second by texture + size + fill.

    Args:
        image: (H, W, 3).
        scale: Felzenszwalb's k. A larger one gives larger superpixels.
        sigma: Of the Gaussian that smooths the image first.
        min_size: The pixels of the smallest superpixel.

    Example:
        >>> forest = selective_search(np.zeros((8, 8, 3), np.uint8))
        >>> forest.parents.tolist()
        [[0], [0]]

    Reference: Uijlings, van de Sande, Gevers and Smeulders, IJCV 2013.
    """
    image = np.ascontiguousarray(image)
    base = single_scale(image, scale=scale, sigma=sigma, min_size=min_size)
    superpixels, count = base.superpixels, base.num_superpixels
    edges = neighbours(superpixels, count)
    colour = colour_histograms(image, superpixels, count)
    texture = texture_histograms(image, superpixels, count)
    strategies = np.hstack([colour, texture]), texture
    trees = [group(edges, histograms, base.sizes, base.boxes) for histograms in strategies]
    return Forest(superpixels, np.stack(trees))


def single_scale(
    image: np.ndarray, *, scale: float = 100.0, sigma: float = 0.8, min_size: int = 100
) -> Forest:
    """Felzenszwalb's superpixels as the only regions: every leaf is its own root."""
    if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or not image.size:
        raise InputError(
            f"Expected a uint8 RGB image of shape (H, W, 3), got {image.dtype} {image.shape}."
        )
    superpixels = felzenszwalb(image, scale, sigma, min_size)
    count = int(superpixels.max()) + 1
    if count > MAX_SUPERPIXELS:
        raise InputError(
            f"The image has {count:,} superpixels; the limit is {MAX_SUPERPIXELS:,}. "
            "Raise regions.min_size or lower regions.max_side."
        )
    return Forest(superpixels, np.arange(count, dtype=np.int32)[None])
