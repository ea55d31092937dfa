"""A split whose regions and vectors are ready."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jcseg_jax.calibration.propagation import propagate
from jcseg_jax.calibration.search.assembly import Rows
from jcseg_jax.model.segmenter import region_scores
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.features import Extractor
from jcseg_jax.training.regions import Item, Outline, outline

_IMAGES_PER_GROUP = 128


@dataclass(frozen=True, eq=False)
class Corpus:
    items: list[Item]
    outlines: list[Outline]
    extractor: Extractor

    def node_scores(self, svms: np.ndarray) -> Iterator[np.ndarray]:
        """Each image's (trees, nodes, classes) scores."""
        vectors = map_in_threads(self.extractor.vectors, self.items)
        for own, shape in zip(
            track(vectors, "scores", len(self.items)), self.outlines, strict=True
        ):
            yield region_scores(own, svms)[shape.node_regions]

    def rows(self, svms: np.ndarray) -> list[Rows]:
        """Each image's best score for each superpixel and class, with its mask's counts or tags."""
        scores, best = self.node_scores(svms), []
        for first in range(0, len(self.items), _IMAGES_PER_GROUP):
            group = self.outlines[first : first + _IMAGES_PER_GROUP]
            best += propagate([(one.parents, next(scores), len(one.sizes)) for one in group])
        return [
            Rows(own, tags=item.facts.tags) if one.pixels is None else Rows(own, one.pixels)
            for own, one, item in zip(best, self.outlines, self.items, strict=True)
        ]


def prepare(items: list[Item], extractor: Extractor, split: str) -> Corpus:
    extractor.fill_cache(items, f"regions and features of {split}")
    outlines = list(track(map_in_threads(outline, items), f"labels of {split}", len(items)))
    return Corpus(items, outlines, extractor)
