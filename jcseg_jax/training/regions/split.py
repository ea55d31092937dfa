"""A split whose regions and vectors are ready."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.propagation import propagate
from jcseg_jax.regions.scorer import region_scores
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.regions.images import ForestCounts, HasRegions, count_forest
from jcseg_jax.training.regions.vectors import VectorCache

_IMAGES_PER_GROUP = 128


@dataclass(frozen=True, eq=False)
class RegionSplit:
    items: Sequence[HasRegions]
    forests: list[ForestCounts]
    vector_cache: VectorCache

    def node_scores(self, svms: np.ndarray) -> Iterator[np.ndarray]:
        """Each image's (trees, nodes, classes) scores."""
        vectors = map_in_threads(self.vector_cache.vectors, self.items)
        for own, shape in zip(track(vectors, "scores", len(self.items)), self.forests, strict=True):
            yield region_scores(own, svms)[shape.node_regions]

    def rows(self, svms: np.ndarray) -> list[ImageScores]:
        """Each image's best score for each superpixel and class, with its mask's counts or tags."""
        scores, best = self.node_scores(svms), []
        for first in range(0, len(self.items), _IMAGES_PER_GROUP):
            group = self.forests[first : first + _IMAGES_PER_GROUP]
            best += propagate([(one.parents, next(scores), len(one.sizes)) for one in group])
        return [
            ImageScores(own, tags=item.tags) if one.pixels is None else ImageScores(own, one.pixels)
            for own, one, item in zip(best, self.forests, self.items, strict=True)
        ]


def prepare(
    items: Sequence[HasRegions], vector_cache: VectorCache, split: str, with_truth: bool = False
) -> RegionSplit:
    vector_cache.fill_cache(items, f"regions and features of {split}", with_truth)
    forests = list(track(map_in_threads(count_forest, items), f"labels of {split}", len(items)))
    return RegionSplit(items, forests, vector_cache)
