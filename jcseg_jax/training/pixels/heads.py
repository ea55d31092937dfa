"""The head of a model: the one that the config names, or the one that validates best."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.heads.blend import Blend, blended
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.head import Head
from jcseg_jax.heads.registry import HEADS
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.runtime.progress import log
from jcseg_jax.supervision.known import pixels_of
from jcseg_jax.training.pixels.fusion import quality_of, score_pixels
from jcseg_jax.training.pixels.targets import Targets, fit_twice, training_set
from jcseg_jax.training.pixels.tiling import of_images
from jcseg_jax.training.run import Run

# The blend is seldom far from the best, and one validation image says little. This is its head
# start, which shrinks with the root of their number.
_HEAD_START = 0.02


class TrainedHead(NamedTuple):
    early: Head  # as it was before it saw any validation image
    final: Head
    pixels: np.ndarray  # of each class, in proportion to what it was trained on


def train_head(
    run: Run, resolution: Resolution, encoder: Encoder, targets: Targets, validation: np.ndarray
) -> TrainedHead:
    linear, named = targets.linear, run.config.pixels.head
    if linear and (named == "linear" or not targets.plan):
        return TrainedHead(*linear, pixels_of(linear[1].softmax.shares))
    assert targets.plan
    tiles = sorted([*targets.training, *targets.altered], key=attrgetter("image"))
    data = training_set(run, tiles, validation, targets.learned_views, targets.plan, targets.scenes)
    if named or not linear:
        return TrainedHead(*fit_twice(HEADS[named or "decoder"], data), data.pixels)
    decoders = fit_twice(Decoder, data)
    early, final = map(Blend.of, decoders, linear)
    candidates: list[tuple[Head, Head]] = [(early, final), decoders, linear]
    scorers = [PixelScorer(resolution, encoder, head) for head in (early.decoder, early.linear)]
    best = _best(run, scorers, targets, validation, data.pixels) if validation.any() else 0
    return TrainedHead(*candidates[best], data.pixels)


def _best(
    run: Run,
    scorers: Sequence[PixelScorer],
    targets: Targets,
    validation: np.ndarray,
    pixels: np.ndarray,
) -> int:
    """0 for the blend of the two scorers, or 1 or 2 for one of them."""
    tiles = of_images(targets.calibration, validation)
    first, second = (score_pixels(run, head, tiles, targets.shares).sample for head in scorers)
    both = first._replace(scores=blended(first.scores, second.scores))
    qualities = np.array([quality_of(sample, pixels) for sample in (both, first, second)])
    log.debug(f"The blend, the decoder and the linear head validate at {qualities.round(4)}.")
    qualities[0] += _HEAD_START / np.sqrt(validation.sum())
    return int(run.devices.of_first_host(qualities).argmax())
