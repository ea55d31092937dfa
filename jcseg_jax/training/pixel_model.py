"""The training of `model: fused` and `model: pixels`, from top to bottom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.config.settings import Config
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.saving import Calibrated
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.regions.svm.training import NEVER
from jcseg_jax.supervision.known import supervision_of, with_any_label
from jcseg_jax.supervision.validation import Roles, roles_of
from jcseg_jax.training.calibrating import (
    calibrate_by_shares,
    calibrate_pixels,
    refuse_unknowable,
    with_floors,
)
from jcseg_jax.training.depth import with_depth
from jcseg_jax.training.pixels.fusion import best_weight, score_pixels
from jcseg_jax.training.pixels.heads import train_head
from jcseg_jax.training.pixels.scale import choose_resolution
from jcseg_jax.training.pixels.targets import Targets, check_head, region_vectors, targets_of
from jcseg_jax.training.pixels.tiling import (
    ImageTile,
    Tiler,
    encoding_meanwhile,
    of_images,
    with_labels,
)
from jcseg_jax.training.region_model import tuned
from jcseg_jax.training.regions.split import RegionSplit, prepare
from jcseg_jax.training.regions.svms import fit_svms
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


def train_pixel_model(
    run: Run,
    backbone: Backbone,
    examples: Sequence[CheckedExample],
    classes: list[str],
    background: int,
    upcoming: Sequence[CheckedExample] = (),
) -> tuple[PixelScorer, Calibrated]:
    """Head and regions learn without the validation images, are scored on them, then learn them."""
    check_head(run.config)
    # Hosts hold the images in turn, so they can leave none out.
    examples = with_any_label(examples) if run.devices.hosts == 1 else examples
    known = supervision_of(examples, run.devices.gather_images)
    refuse_unknowable(run.config.calibration, known)
    roles = roles_of(known, run.config.seed, run.devices.hosts)
    masked = [e for e in examples if e.example.read_labels and not roles.validation[e.number]]
    encoder = Encoder(tuned(run, backbone, masked))
    with run.timed("resolution"):
        resolution, scenes = choose_resolution(run, examples, known)
    with run.timed("features"):
        tiler = Tiler(resolution, encoder, run.config.regions, run.cache)
        tiles = with_labels(tiler.tiles(examples, "train"))
    targets = targets_of(run, tiles, known, roles, scenes)
    run.resolved["pixels.steps"] = targets.plan and targets.plan.steps
    if scenes and not targets.scenes and not run.config.features.size:
        # The tags' labels showed no scenes.
        shapes = run.devices.gather_images(np.array([checked.extent for checked in examples]))
        resolution = resolution.unfitted(list(map(tuple, shapes.tolist())))
    with run.timed("head"), encoding_meanwhile(tiler.cut(upcoming)):
        heads = train_head(run, resolution, encoder, targets, roles.validation)
    early = PixelScorer(resolution, encoder, heads.early, views=targets.views)
    if run.config.pixels.depth and not known.tags_only.any():
        early = with_depth(run, early, targets.calibration, background)
    may_fuse = _may_fuse(run.config, targets)
    weight = run.config.pixels.region_weight if may_fuse else 0.0
    if weight is None and not roles.validation.any():
        weight = 0.0
    # Saved scores hold the regions even at no weight, so that another weight can be tried.
    saves_regions = may_fuse and run.config.save_scores
    if weight != 0 or saves_regions:
        tiles = of_images(targets.training, roles.svms)
        split, svms = _early_svms(run, tiles, targets.vectors, roles.validation)
        early = replace(early, regions=_region_scorer(run, split, svms))
    with run.timed("calibration"):
        weight, calibrated = _calibrate(run, early, weight, targets, roles, heads.pixels, classes)
    regions = None
    if weight or saves_regions:
        with run.timed("svm"):
            regions = _region_scorer(run, split, fit_svms(run, split, start=svms)["weights"])
    return replace(early, head=heads.final, regions=regions, region_weight=weight), calibrated


def _may_fuse(config: Config, targets: Targets) -> bool:
    are_found = bool(targets.vectors or config.save_scores)
    by_recipe = are_found and config.resolved_recipe.fuses_found_regions and not config.model
    return config.kind == "fused" or by_recipe


def _early_svms(
    run: Run, tiles: Sequence[ImageTile], vectors: VectorCache | None, validation: np.ndarray
) -> tuple[RegionSplit, np.ndarray]:
    """The regions, pooled from the tiles' maps, and SVMs that have seen no validation image."""
    vectors = vectors or region_vectors(run, tiles)
    with run.timed("features"):
        split = prepare(tiles, vectors, "train", run.config.svm.samples == "paper")
    with run.timed("svm"):
        ignored = validation[[tile.image for tile in tiles]]
        return split, fit_svms(run, split, ignored=ignored)["weights"]


def _region_scorer(run: Run, split: RegionSplit, svms: np.ndarray) -> RegionScorer:
    # A class too thin for any region is left to the pixel head, and not ruled out.
    svms = np.where(svms == NEVER, np.float32(-1), svms)
    return RegionScorer(run.config.regions, split.vector_cache.encoder, svms)


def _calibrate(
    run: Run,
    scorer: PixelScorer,
    weight: float | None,
    targets: Targets,
    roles: Roles,
    pixels: np.ndarray,
    classes: list[str],
) -> tuple[float, Calibrated]:
    """The regions' weight, which validation chooses if it is None, and the calibrations at it."""
    tiles = of_images(targets.calibration, roles.calibration)
    scored = score_pixels(run, scorer, tiles, targets.shares)
    if weight is None:
        best = best_weight(scored, roles.validation, pixels)
        weight = float(run.devices.of_first_host(np.array(best)))
    has_areas = targets.shares is None and targets.vectors is None
    is_seen = not roles.validation.any()

    # Strokes keep away from borders. A search on them shrinks a class until its strays are gone,
    # and that only harms where they are cleaned away.
    is_cleaned = targets.shares is not None and scorer.depth and scorer.depth.cleanings

    def at(weight: float) -> Calibrated:
        sample = scored.fused(weight)
        if targets.plan and not (is_seen and targets.has_outlines) and not is_cleaned:
            calibrated = calibrate_pixels(run, sample, pixels, classes, has_areas, is_seen)
        else:
            calibrated = calibrate_by_shares(run, sample, pixels, classes)
        calibrated = with_floors(run, calibrated, sample, roles.validation, classes)
        return calibrated.without_sharpening() if is_seen else calibrated

    return weight, at(weight)._replace(head_alone=at(0) if weight else None)
