"""The linear head's weights, and the scores that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.head import NEVER, upsample
from jcseg_jax.heads.linear.filters import band_maps, guided

# Scores lean to common classes by the root of their shares, as the decoder's do.
PRIOR_POWER = 0.5
_LEAST_CHANCE = 1e-4


class Softmax(NamedTuple):
    kernel: np.ndarray  # (channels, classes), for features that are standardised by `moments`
    bias: np.ndarray  # for classes of equal shares
    moments: np.ndarray
    shares: np.ndarray  # of the classes in whole images, as estimated; 0 for those without a row


def grid_scores(softmax: Softmax, maps: FeatureMaps) -> Array:
    """Each map is scored at its own stride. The coarser ones' logits are enlarged, and added."""
    own, filters = maps.values(), band_maps(maps.bands)
    mean, kernel = softmax.moments[0], softmax.kernel / softmax.moments[1, :, None]
    parts, start = [], 0
    for grid in own + filters:
        rows = slice(start, start := start + grid.shape[2])
        parts.append(jnp.matmul(grid - mean[None, None, rows], kernel[rows], precision="highest"))
    logits, *finer = [parts[level] + parts[len(own) + level] for level in range(len(own))][::-1]
    for level in finer:
        logits = upsample(logits[None])[0] + level
    learned = (softmax.shares > 0)[None, None]
    prior = softmax.bias + PRIOR_POWER * jnp.log(softmax.shares.clip(1e-9))
    chances = jax.nn.softmax(jnp.where(learned, logits + prior[None, None], NEVER))
    chances = guided(chances, maps.bands)[:-1, :-1].clip(_LEAST_CHANCE) * learned
    return jnp.where(learned, jnp.log(chances / chances.sum(axis=2, keepdims=True)), NEVER)
