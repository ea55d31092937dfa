"""The stages of `model: fused` and `model: pixels`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.pyramid import PyramidEncoder
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.regions.svm.mining import NEVER
from jcseg_jax.training.cached import tile_features
from jcseg_jax.training.calibrating import Calibrated, calibrate_pixels
from jcseg_jax.training.features import VectorCache, fit_encoder
from jcseg_jax.training.from_scribbles import reweighted
from jcseg_jax.training.fusion import best_weight, score_pixels
from jcseg_jax.training.head import train_head
from jcseg_jax.training.holdout import enough_of_each, hold_out, stand_ins
from jcseg_jax.training.region_model import tuned
from jcseg_jax.training.region_split import RegionSplit, prepare
from jcseg_jax.training.resolution import choose_resolution
from jcseg_jax.training.run import Run
from jcseg_jax.training.supervision import supervision_of
from jcseg_jax.training.svms import fit_svms
from jcseg_jax.training.teaching import teaching_of
from jcseg_jax.training.tiles import ImageTile, Tiler, with_labels


def train_pixel_model(
    run: Run, backbone: Backbone, examples: Sequence[CheckedExample], classes: list[str]
) -> tuple[PixelScorer, Calibrated]:
    """Both heads first learn without the held-out images, and take them in at the end."""
    config, devices, numbers = run.config, run.devices, run.devices.numbers(len(examples))
    known = supervision_of(examples, devices)
    held, weight = hold_out(known.present, config.seed), config.pixels.region_weight
    if config.kind == "pixels" or (weight is None and not held.any()):
        weight = 0.0
    with_regions = config.kind == "fused" and (weight != 0 or config.save_scores)
    with_tags = bool(known.tags_only.any())

    unheld = [one for one, number in zip(examples, numbers, strict=True) if not held[number]]
    encoder = PyramidEncoder(tuned(run, backbone, [e for e in unheld if e.example.read_labels]))
    with run.timed("resolution"):
        resolution, scenes = choose_resolution(run, encoder, examples)
    calibrated_on = held | stand_ins(np.maximum(known.pixels, known.present), held)
    for_svms = calibrated_on | enough_of_each(known.present, held, config.seed)
    # Every host needs an image. Up to four hosts then use the same images as one does.
    for_svms[: max(4, devices.hosts)] = True
    with run.timed("features"):
        settings = config.regions if with_regions or with_tags else None
        tiler = Tiler(resolution, encoder, settings, run.cache)
        tiles = with_labels(tiler.tiles(examples, "train", for_svms[numbers] | with_tags))

    def of(own: Sequence[ImageTile], marks: np.ndarray) -> list[ImageTile]:
        return [tile for tile in own if marks[numbers[tile.image]] and not tile.flips]

    vectors = None
    if settings:
        with run.timed("projection"):
            vectors = VectorCache(fit_encoder(run, encoder.backbone, None, of(tiles, for_svms)))
    tiles, taught, scenes, views, shares, lesson = teaching_of(run, tiles, vectors, known, scenes)

    split, blind_svms = None, None
    if vectors and with_regions:
        described = of(taught, for_svms)
        with run.timed("features"):
            split = prepare(described, vectors, "train", config.svm.samples == "paper")
        with run.timed("svm"):
            ignored = held[numbers[[tile.image for tile in described]]]
            blind_svms = fit_svms(run, split, ignored=ignored)["weights"]
    with run.timed("head"):
        heads = train_head(run, taught, held, scenes, lesson)

    with run.timed("calibration"):
        regions = _regions(run, split, blind_svms)
        blind = PixelScorer(resolution, encoder, heads.blind, regions, views=views)
        features_of = partial(tile_features, vectors=vectors if split else None, views=views)
        scored = score_pixels(run, blind, of(tiles, calibrated_on), features_of)
        if shares is not None:
            scored = scored._replace(sample=reweighted(scored.sample, shares))
        if weight is None:
            weight = float(devices.of_first_host(np.array(best_weight(scored, held, heads.pixels))))
        calibrated = calibrate_pixels(run, scored.fused(weight), heads.pixels, classes)
    if not held.any():
        # The head has seen the images that it was calibrated on, and is too often right there.
        warmer = {name: max(value, 1.0) for name, value in calibrated.temperatures.items()}
        calibrated = calibrated._replace(temperatures=warmer)
    regions = None
    if split and (weight or config.save_scores):
        with run.timed("svm"):
            regions = _regions(run, split, fit_svms(run, split, start=blind_svms)["weights"])
    scorer = replace(blind, predictor=heads.final, regions=regions, region_weight=weight)
    return scorer, calibrated


def _regions(run: Run, split: RegionSplit | None, svms: np.ndarray | None) -> RegionScorer | None:
    if split is None or svms is None:
        return None
    # A class too thin for any region is left to the pixel head, and not ruled out.
    svms = np.where(svms == NEVER, np.float32(-1), svms)
    return RegionScorer(run.config.regions, split.vector_cache.encoder, svms)
