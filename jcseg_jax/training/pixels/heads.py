"""The head of a model: the decoder, the linear head or their blend, as validation says."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.heads.blend import Blend, blended
from jcseg_jax.heads.head import Head
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.runtime.progress import log
from jcseg_jax.supervision.strokes import pixels_of
from jcseg_jax.training.pixels.fusion import quality_of, score_pixels
from jcseg_jax.training.pixels.optimising import train_decoder
from jcseg_jax.training.pixels.targets import Targets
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
    linear = targets.linear
    if targets.plan is None:
        assert linear
        return TrainedHead(*linear, pixels_of(linear.final.softmax.shares))
    early, final, pixels = train_decoder(
        run, targets.training, validation, targets.scenes, targets.plan
    )
    if linear is None:
        return TrainedHead(early, final, pixels)
    candidates: list[tuple[Head, Head]] = [
        (Blend.of(early, linear.early), Blend.of(final, linear.final)),
        (early, final),
        linear,
    ]
    scorers = [PixelScorer(resolution, encoder, head) for head in (early, linear.early)]
    best = _best(run, scorers, targets, validation, pixels) if validation.any() else 0
    return TrainedHead(*candidates[best], pixels)


def _best(
    run: Run,
    scorers: Sequence[PixelScorer],
    targets: Targets,
    validation: np.ndarray,
    pixels: np.ndarray,
) -> int:
    """0 for the blend of the two scorers, or 1 or 2 for one of them."""
    tiles = of_images(targets.calibration, validation)
    first, second = (score_pixels(run, own, tiles, targets.shares).sample for own in scorers)
    both = first._replace(scores=blended(first.scores, second.scores))
    qualities = np.array([quality_of(sample, pixels) for sample in (both, first, second)])
    log.debug(f"The blend, the decoder and the linear head validate at {qualities.round(4)}.")
    qualities[0] += _HEAD_START / np.sqrt(validation.sum())
    return int(run.devices.of_first_host(qualities).argmax())
