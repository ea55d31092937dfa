"""A split whose regions and vectors are ready."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.joint.forests import leaf_maxima
from jcseg_jax.regions.scorer import region_scores
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.training.regions.images import ForestCounts, HasRegions, count_forest
from jcseg_jax.training.regions.vectors import VectorCache


@dataclass(frozen=True, eq=False)
class RegionSplit:
    items: Sequence[HasRegions]
    forests: list[ForestCounts]
    vector_cache: VectorCache

    def rows(self, svms: np.ndarray) -> list[ImageScores]:
        """Each image's best score for each superpixel and class, with its mask's counts or tags."""

        def score(index: int) -> ImageScores:
            item, (trees, sizes, pixels) = self.items[index], self.forests[index]
            scores = region_scores(self.vector_cache.vectors(item), svms)[trees.node_regions]
            best = leaf_maxima(trees.parents, scores, len(sizes))
            return ImageScores(best, pixels, tags=item.checked.tags if pixels is None else None)

        return list(map_tracked(score, range(len(self.items)), "scores"))


def prepare(
    items: Sequence[HasRegions], vector_cache: VectorCache, split: str, with_truth: bool = False
) -> RegionSplit:
    vector_cache.fill_cache(items, f"regions and features of {split}", with_truth)
    forests = list(map_tracked(count_forest, items, f"labels of {split}"))
    return RegionSplit(items, forests, vector_cache)
