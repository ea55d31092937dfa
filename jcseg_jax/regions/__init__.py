"""Image -> superpixels and a forest of region hierarchies."""

from jcseg_jax.regions.forest import Forest
from jcseg_jax.regions.search import selective_search, single_scale

__all__ = ["Forest", "selective_search", "single_scale"]
