"""A trained head: one tile's maps -> log-probabilities on its grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcseg_jax.features.pyramid import Pyramid
from jcseg_jax.features.tiles import FLIPS
from jcseg_jax.pixels.head import PixelHead, Scene, scene_of
from jcseg_jax.runtime.compiler import FOR_HEADS, supported

# The score of a class that no training pixel has: low enough that no calibration lets it win.
NEVER = -1000.0


def standardised(pyramid: Pyramid, moments: Float[np.ndarray, "2 channels"]) -> Pyramid:
    """`moments` are each channel's mean and spread over the training images."""
    (step, low), (mean, spread) = pyramid.ranges, moments
    return pyramid._replace(ranges=np.stack([step, low - mean]) / spread)


@dataclass(frozen=True, eq=False)
class PixelPredictor:
    head: PixelHead
    moments: Float[np.ndarray, "2 channels"]
    learned: Bool[np.ndarray, " classes"]
    scenes: bool  # whether the head knows the whole picture, and a point's height in it

    def scores(self, pyramid: Pyramid, heights: np.ndarray) -> np.ndarray:
        """(rows, columns, classes)."""
        pyramid = standardised(pyramid, self.moments)
        inputs = pyramid, scene_of(pyramid, heights, self.scenes)
        batch = jax.tree.map(lambda array: array[None], inputs)
        weights, structure = self._flat
        return np.asarray(_compiled()(structure, weights, *batch, self.learned))[0]

    def mean_scores(self, views: Iterable[Pyramid], heights: np.ndarray) -> np.ndarray:
        """Over views in the order of `FLIPS`, each mirrored back. The mean is not normalised."""
        each = [
            np.flip(self.scores(view, heights), axes)
            for view, axes in zip(views, FLIPS, strict=False)
        ]
        return reduce(np.add, each) / len(each)

    @cached_property
    def _flat(self) -> tuple[list[Array], Any]:
        return jax.tree.flatten(self.head)


def grid_scores(
    structure: Any, weights: list[Array], pyramid: Pyramid, scene: Scene, learned: Array
) -> Array:
    # Training gives a point the label of the cell that it starts, so the last ones have none.
    logits = jax.tree.unflatten(structure, weights).everywhere(pyramid.values(), scene)[:, :-1, :-1]
    return jax.nn.log_softmax(jnp.where(learned[None, None, None], logits, NEVER))


@cache
def _compiled() -> Any:
    return jax.jit(grid_scores, static_argnums=0, compiler_options=supported(FOR_HEADS))
