"""The regions of the fused model, which are pooled from the tiles' maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.regions.svm.training import NEVER
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.supervision.validation import Roles, few_of
from jcseg_jax.training.pixels.fusion import best_weight, score_pixels
from jcseg_jax.training.pixels.targets import Targets, region_vectors
from jcseg_jax.training.pixels.tiling import ImageTile, by_image, of_images
from jcseg_jax.training.regions.split import RegionSplit, prepare
from jcseg_jax.training.regions.svms import fit_svms
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run

_TILES_OF_AN_IMAGE = 2
# The best of several weights gains a little on a few images by chance.
_PROMISING = 0.005
_SMALL = 1 / 3  # A larger share of the images would save too little.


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


def set_weight(config: Config, roles: Roles) -> float | None:
    """The regions' weight, unless it is to be chosen."""
    weight = config.pixels.region_weight
    if config.kind == "pixels" or (weight is None and not roles.validation.any()):
        return 0.0
    return weight


def train_branch(
    run: Run, tiles: Sequence[ImageTile], vectors: VectorCache | None, validation: np.ndarray
) -> RegionBranch:
    vectors = vectors or region_vectors(run, tiles)
    with run.timed("features"):
        split = prepare(tiles, vectors, "train", run.config.svm.samples == "paper")
    with run.timed("svm"):
        ignored = validation[[tile.image for tile in tiles]]
        return RegionBranch(run, split, fit_svms(run, split, ignored=ignored)["weights"])


def regions_gain(
    run: Run, scorer: PixelScorer, targets: Targets, few: Roles, pixels: np.ndarray
) -> float:
    """What the regions add to the scorer's head, when both see only the `few` images."""

    def some(tiles: Sequence[ImageTile], marks: np.ndarray) -> list[ImageTile]:
        groups = by_image(of_images(tiles, marks))
        return [one for own in groups for one in own[:: -(-len(own) // _TILES_OF_AN_IMAGE)]]

    branch = train_branch(run, some(targets.training, few.svms), targets.vectors, few.validation)
    tiles = some(targets.calibration, few.validation)
    with run.timed("calibration"):
        scored = score_pixels(run, replace(scorer, regions=branch.early()), tiles, targets.shares)
        return best_weight(scored, few.validation, pixels)[1]


def branch_for(
    run: Run,
    scorer: PixelScorer,
    targets: Targets,
    known: Supervision,
    roles: Roles,
    pixels: np.ndarray,
) -> RegionBranch | None:
    """None if the regions are not wanted, or gain nothing on a few images."""
    config = run.config
    if config.kind == "pixels" or (set_weight(config, roles) == 0 and not config.save_scores):
        return None
    few = few_of(roles, known, config.seed, run.devices.hosts)
    if config.resolved_recipe.probes_regions and few.svms.sum() <= _SMALL * roles.svms.sum():
        gain = regions_gain(run, scorer, targets, few, pixels)
        if run.devices.of_first_host(np.array(gain)) < _PROMISING:
            return None
    tiles = of_images(targets.training, roles.svms)
    return train_branch(run, tiles, targets.vectors, roles.validation)
