"""Labels for the pixels between strokes, from a head that has learned the strokes alone.

A head memorises a few strokes, and what it adds differs between mirrored views of an image. So it
learns from all views with heavy dropout, and the final head learns only what they agree on.
"""

import math
from collections.abc import Sequence

import numpy as np

from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.heads.decoder.crops import class_weights
from jcseg_jax.heads.decoder.learning import Hyperparameters, steps_for
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.supervision.strokes import confident_labels, estimate_shares
from jcseg_jax.training.pixels.optimising import hyperparameters, train_decoder
from jcseg_jax.training.pixels.tiling import ImageTile, encoded_views, mirrored, working_pixels
from jcseg_jax.training.run import Run

_DROPOUT = (0.1, 0.2, 0.35, 0.5, 0.7)
_SAMPLED_CELLS = 100_000
_FIRST_SHARE_OF_STEPS = 0.25
# Below this many working pixels, someone is probably waiting to paint the next stroke.
_FEW_PIXELS, _QUICK_STEPS, _QUICK_CROPS = 1.5e6, 100, 4
# Mirrored views take a pass of the backbone each, and many images have variety enough.
_MANY_PIXELS = 150e6


def label_from_strokes(
    run: Run, tiles: Sequence[ImageTile], known: Supervision, scenes: bool
) -> tuple[list[ImageTile], np.ndarray, Hyperparameters]:
    """The tiles in all views, each class's estimated share, and how to train on those tiles."""
    area, settings = working_pixels(tiles, run.devices), run.config.pixels
    if area < _FEW_PIXELS:
        plan = hyperparameters(run.config, _QUICK_STEPS)._replace(crops=_QUICK_CROPS)
    else:
        plan = hyperparameters(run.config, steps_for(area))
    views = settings.views or (2 if scenes or area > _MANY_PIXELS else 4)
    steps = max(math.ceil(_FIRST_SHARE_OF_STEPS * plan.steps), min(plan.steps, _QUICK_STEPS))
    first, none = plan._replace(steps=steps, dropout=_DROPOUT), np.zeros_like(known.full)
    _, head, strokes = train_decoder(run, encoded_views(tiles, views), none, scenes, first)
    drawn = strokes * class_weights(strokes)
    drawn = np.maximum(drawn / drawn.sum(), 1e-9)

    def sample(one: ImageTile) -> np.ndarray:
        rows, columns = grid_shape(one.tile.inside)
        step = 1 + int(math.sqrt(area / 4 / _SAMPLED_CELLS))
        scores = head.scores(one.source(), one.tile.heights)
        return scores[:rows:step, :columns:step].reshape(-1, len(strokes))

    parts = list(track(map_in_threads(sample, tiles), "class shares", len(tiles)))
    owners = np.repeat([one.image for one in tiles], [len(part) for part in parts])
    shares = estimate_shares(run.devices.gather_in_order(np.concatenate(parts), owners), drawn)

    def label(one: ImageTile) -> ImageTile:
        if known.full[one.image]:
            return one
        logits = head.mean_scores(map(ImageTile.source, mirrored([one], views)), one.tile.heights)
        return one.filled(confident_labels(logits, shares / drawn, known, one.image))

    labelled = list(track(map_in_threads(label, tiles), "labels between strokes", len(tiles)))
    return mirrored(labelled, views), shares, plan
