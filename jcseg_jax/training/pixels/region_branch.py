"""The regions of the fused model, which are pooled from the tiles' maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.regions.svm.mining import NEVER
from jcseg_jax.supervision.validation import Roles
from jcseg_jax.training.pixels.tiling import ImageTile, of_images
from jcseg_jax.training.regions.split import RegionSplit, prepare
from jcseg_jax.training.regions.svms import fit_svms
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


@dataclass(frozen=True, eq=False)
class RegionBranch:
    run: Run
    split: RegionSplit
    early_svms: np.ndarray  # that have seen no validation image

    def early(self) -> RegionScorer:
        return self._scorer(self.early_svms)

    def final(self) -> RegionScorer:
        with self.run.timed("svm"):
            return self._scorer(fit_svms(self.run, self.split, start=self.early_svms)["weights"])

    def _scorer(self, svms: np.ndarray) -> RegionScorer:
        # A class too thin for any region is left to the pixel head, and not ruled out.
        svms = np.where(svms == NEVER, np.float32(-1), svms)
        return RegionScorer(self.run.config.regions, self.split.vector_cache.encoder, svms)


def train_branch(
    run: Run, tiles: Sequence[ImageTile], vectors: VectorCache, roles: Roles
) -> RegionBranch:
    tiles = of_images(tiles, roles.svms)
    with run.timed("features"):
        split = prepare(tiles, vectors, "train", run.config.svm.samples == "paper")
    with run.timed("svm"):
        ignored = roles.validation[[tile.image for tile in tiles]]
        return RegionBranch(run, split, fit_svms(run, split, ignored=ignored)["weights"])
