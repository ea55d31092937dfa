"""The training of `model: fused` and `model: pixels`, from top to bottom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.supervision.known import Supervision, supervision_of
from jcseg_jax.supervision.validation import Roles, roles_of
from jcseg_jax.training.calibrating import Calibrated, calibrate_pixels
from jcseg_jax.training.pixels.fusion import best_weight, score_pixels
from jcseg_jax.training.pixels.optimising import train_decoder
from jcseg_jax.training.pixels.region_branch import train_branch
from jcseg_jax.training.pixels.scale import choose_resolution
from jcseg_jax.training.pixels.targets import Targets, targets_of
from jcseg_jax.training.pixels.tiling import ImageTile, Tiler, of_images, with_labels
from jcseg_jax.training.region_model import tuned
from jcseg_jax.training.regions.vectors import VectorCache, fit_encoder
from jcseg_jax.training.run import Run


def train_pixel_model(
    run: Run, backbone: Backbone, examples: Sequence[CheckedExample], classes: list[str]
) -> tuple[PixelScorer, Calibrated]:
    """Head and regions learn without the validation images, are scored on them, then learn them."""
    known = supervision_of(examples, run.devices.gather_images)
    roles = roles_of(known, run.config.seed, run.devices.hosts)
    masked = [e for e in examples if e.example.read_labels and not roles.validation[e.number]]
    encoder = Encoder(tuned(run, backbone, masked))
    with run.timed("resolution"):
        resolution, scenes = choose_resolution(run, encoder, examples)
    tiles, vectors = _encode(run, resolution, encoder, examples, known, roles)
    targets = targets_of(run, tiles, vectors, known, scenes)
    with run.timed("head"):
        heads = train_decoder(run, targets.training, roles.validation, targets.scenes, targets.plan)
    branch = None
    if vectors and _wants_regions(run, roles):
        branch = train_branch(run, targets.training, vectors, roles)
    regions = branch.early() if branch else None
    early = PixelScorer(resolution, encoder, heads.early, regions, views=targets.views)
    with run.timed("calibration"):
        weight, calibrated = _calibrate(run, early, targets, roles, heads.pixels, classes)
    regions = branch.final() if branch and (weight or run.config.save_scores) else None
    return replace(early, head=heads.final, regions=regions, region_weight=weight), calibrated


def _set_weight(run: Run, roles: Roles) -> float | None:
    """The regions' weight, unless it is to be chosen."""
    weight = run.config.pixels.region_weight
    if run.config.kind == "pixels" or (weight is None and not roles.validation.any()):
        return 0.0
    return weight


def _wants_regions(run: Run, roles: Roles) -> bool:
    return run.config.kind == "fused" and (_set_weight(run, roles) != 0 or run.config.save_scores)


def _encode(
    run: Run,
    resolution: Resolution,
    encoder: Encoder,
    examples: Sequence[CheckedExample],
    known: Supervision,
    roles: Roles,
) -> tuple[list[ImageTile], VectorCache | None]:
    """The labelled tiles, and their regions' vectors if the SVMs or the tags need them."""
    with_tags = known.tags_only.any()
    settings = run.config.regions if with_tags or _wants_regions(run, roles) else None
    with run.timed("features"):
        tiler = Tiler(resolution, encoder, settings, run.cache)
        tiles = with_labels(tiler.tiles(examples, "train", roles.svms | with_tags))
    if not settings:
        return tiles, None
    with run.timed("projection"):
        sample = of_images(tiles, roles.svms)
        return tiles, VectorCache(fit_encoder(run, encoder.backbone, None, sample))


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
    if (weight := _set_weight(run, roles)) is None:
        best = best_weight(scored, roles.validation, pixels)
        weight = float(run.devices.of_first_host(np.array(best)))
    calibrations, temperatures = calibrate_pixels(run, scored.fused(weight), pixels, classes)
    if not roles.validation.any():
        # The head has seen the images that it was calibrated on, and is too often right there.
        temperatures = {name: max(value, 1.0) for name, value in temperatures.items()}
    return weight, Calibrated(calibrations, temperatures)
