"""The training of `model: fused` and `model: pixels`, from top to bottom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.model.calibrated import Calibrated
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.supervision.known import supervision_of, with_any_label
from jcseg_jax.supervision.validation import Roles, roles_of
from jcseg_jax.training.calibrating import (
    calibrate_by_shares,
    calibrate_pixels,
    refuse_unknowable,
    with_floors,
)
from jcseg_jax.training.pixels.fusion import best_weight, score_pixels
from jcseg_jax.training.pixels.heads import train_head
from jcseg_jax.training.pixels.probing import Probe
from jcseg_jax.training.pixels.region_branch import branch_for, set_weight
from jcseg_jax.training.pixels.scale import choose_resolution
from jcseg_jax.training.pixels.targets import Targets, check_head, targets_of
from jcseg_jax.training.pixels.tiling import Tiler, encoding_meanwhile, of_images, with_labels
from jcseg_jax.training.pixels.transformer import choose_encoder
from jcseg_jax.training.region_model import tuned
from jcseg_jax.training.run import Run
from jcseg_jax.training.weights import Backbones


def train_pixel_model(
    run: Run,
    backbones: Backbones,
    examples: Sequence[CheckedExample],
    classes: list[str],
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
    encoder, probe = Encoder(tuned(run, backbones.wanted, masked)), Probe(run, examples)
    with run.timed("resolution"):
        cnn = Encoder(backbones.cnn) if backbones.cnn else None
        resolution, scenes = choose_resolution(probe, cnn or encoder)
        encoder = choose_encoder(probe, encoder, cnn, resolution) if cnn else encoder
    with run.timed("features"):
        tiler = Tiler(resolution, encoder, run.config.regions, run.cache)
        tiles = with_labels(tiler.tiles(examples, "train"))
    targets = targets_of(run, tiles, known, roles, scenes)
    run.resolved["pixels.steps"] = targets.plan and targets.plan.steps
    if scenes and not targets.scenes and not run.config.features.size:
        resolution = resolution.unfitted(probe.shapes)  # The tags' labels showed no scenes.
    with run.timed("head"), encoding_meanwhile(tiler.cut(upcoming)):
        heads = train_head(run, resolution, encoder, targets, roles.validation)
    early = PixelScorer(resolution, encoder, heads.early, views=targets.views)
    if branch := branch_for(run, early, targets, known, roles, heads.pixels):
        early = replace(early, regions=branch.early())
    with run.timed("calibration"):
        weight, calibrated = _calibrate(run, early, targets, roles, heads.pixels, classes)
    regions = branch.final() if branch and (weight or run.config.save_scores) else None
    return replace(early, head=heads.final, regions=regions, region_weight=weight), calibrated


def _calibrate(
    run: Run,
    scorer: PixelScorer,
    targets: Targets,
    roles: Roles,
    pixels: np.ndarray,
    classes: list[str],
) -> tuple[float, Calibrated]:
    """The regions' weight, and the calibrations at that weight."""
    tiles = of_images(targets.calibration, roles.calibration)
    scored = score_pixels(run, scorer, tiles, targets.shares)
    if (weight := set_weight(run.config, roles) if scorer.regions else 0.0) is None:
        best, _ = best_weight(scored, roles.validation, pixels)
        weight = float(run.devices.of_first_host(np.array(best)))
    has_areas = targets.shares is None and targets.vectors is None
    is_seen = not roles.validation.any()

    def at(weight: float) -> Calibrated:
        sample = scored.fused(weight)
        if targets.plan:
            calibrated = calibrate_pixels(run, sample, pixels, classes, has_areas, is_seen)
        else:
            calibrated = calibrate_by_shares(run, sample, pixels, classes)
        calibrated = with_floors(run, calibrated, sample, roles.validation, classes)
        return calibrated.no_colder() if is_seen else calibrated

    return weight, at(weight)._replace(head_alone=at(0) if weight else None)
