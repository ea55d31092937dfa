"""What the heads learn from: the masks as they are, or labels guessed from tags or strokes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcseg_jax.features.tiles import GRID_STEP
from jcseg_jax.heads.decoder.learning import Hyperparameters, steps_for
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.supervision.validation import Roles
from jcseg_jax.training.pixels.from_strokes import label_from_strokes
from jcseg_jax.training.pixels.from_tags import label_from_tags, look_like_scenes
from jcseg_jax.training.pixels.linear import LinearHeads, train_linear
from jcseg_jax.training.pixels.optimising import hyperparameters
from jcseg_jax.training.pixels.tiling import (
    ImageTile,
    encoded_views,
    find_forests,
    mirrored,
    of_images,
    working_pixels,
)
from jcseg_jax.training.regions.vectors import VectorCache, fit_encoder
from jcseg_jax.training.run import Run

# Each view takes a pass of the backbone, and the default memory holds about this many pixels' maps.
_MOST_VIEWED_PIXELS = 400e6
# Strokes are mirrored up to this many. More images have variety enough.
_MOST_MIRRORED_STROKES = 16e6
# With more masks, the linear head adds nothing to the decoder.
_MOST_BLENDED_MASKS = 16


class Targets(NamedTuple):
    training: list[ImageTile]  # in all views
    calibration: list[ImageTile]
    plan: Hyperparameters | None  # for the decoder, if one is to be trained
    scenes: bool
    views: int  # that prediction averages
    shares: np.ndarray | None = None  # of each class, where the labels' counts do not tell them
    vectors: VectorCache | None = None  # of the regions, if the labels were guessed from them
    linear: LinearHeads | None = None


def region_vectors(run: Run, tiles: Sequence[ImageTile]) -> VectorCache:
    """With a projection that is fitted to these tiles."""
    with run.timed("regions"):
        find_forests(tiles)
    with run.timed("projection"):
        return VectorCache(fit_encoder(run, tiles[0].tiler.encoder.backbone, None, tiles))


def targets_of(
    run: Run, tiles: list[ImageTile], known: Supervision, roles: Roles, scenes: bool
) -> Targets:
    config, views = run.config, run.config.pixels.views or 1
    vectors, linear = None, None
    if known.tags_only.any():
        vectors = region_vectors(run, of_images(tiles, roles.svms))
        with run.timed("tags"):
            tiles = label_from_tags(run, tiles, vectors, known)
            scenes = scenes and look_like_scenes(run, tiles)
    elif known.scribbled:
        return _from_strokes(run, tiles, known, roles, scenes)
    elif config.resolved_recipe.mirrors and not config.pixels.views:
        affordable = _MOST_VIEWED_PIXELS / working_pixels(tiles, run.devices)
        views = 1 if affordable < 2 else 2 if scenes or affordable < 4 else 4
    with run.timed("features"):
        training = encoded_views(tiles, views)
    cells = int(run.devices.total(np.array([tile.counts for tile in training]).sum()))
    steps = config.resolved_recipe.step_factor * steps_for(GRID_STEP**2 * cells)
    if not vectors and known.present.any(axis=1).sum() <= _MOST_BLENDED_MASKS:
        with run.timed("head"):
            linear = train_linear(run, tiles, views, roles.validation)
    plan = hyperparameters(config, steps)
    # Labels guessed from tags are too often wrong to be worth fitting more closely.
    plan = plan._replace(muon=False) if vectors else plan
    return Targets(training, tiles, plan, scenes, views, None, vectors, linear)


def _from_strokes(
    run: Run, tiles: list[ImageTile], known: Supervision, roles: Roles, scenes: bool
) -> Targets:
    config, area = run.config, working_pixels(tiles, run.devices)
    views = config.pixels.views or (2 if area < _MOST_MIRRORED_STROKES else 1)
    with run.timed("features"):
        encoded_views(tiles, views)
    with run.timed("scribbles"):
        linear, filled = train_linear(run, tiles, views, roles.validation), tiles
        # The regions too need more than strokes.
        if not known.few_strokes or config.pixels.region_weight or config.save_scores:
            filled = label_from_strokes(tiles, linear, known, roles.validation)
    plan = None if known.few_strokes else hyperparameters(config, steps_for(area))
    shares, predicted = linear.final.softmax.shares, config.pixels.views or 1
    return Targets(mirrored(filled, views), tiles, plan, scenes, predicted, shares, None, linear)
