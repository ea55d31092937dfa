"""What every head offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import FLIPS
from jcseg_jax.runtime.plain import fast_path_of

# The score of a class that no training pixel has: low enough that no calibration lets it win.
NEVER = -1000.0


class LabelledTile(NamedTuple):
    maps: FeatureMaps
    heights: np.ndarray  # its `Tile`'s
    labels: np.ndarray  # int16 on its grid, with -1 where there is none


class Head(ABC):
    """Scores each cell of a tile's grid.

    Attributes:
        kind: Its name in the registry, and in saved models.
        moments: Each channel's mean and spread over the training images.
        learned: Which classes had a training pixel.
    """

    kind: ClassVar[str]
    moments: Float[np.ndarray, "2 channels"]
    learned: Bool[np.ndarray, " classes"]

    @classmethod
    @abstractmethod
    def fit(cls, tiles: Sequence[LabelledTile], classes: int, start: Self | None = None) -> Self:
        """A head for tiles in memory. It carries on from `start`, which stays as it is."""

    @abstractmethod
    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        """(rows, columns, classes) log-probabilities."""

    @abstractmethod
    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        """The same in JAX alone and not compiled, for an export."""

    @abstractmethod
    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Facts for a JSON manifest, and arrays."""

    @classmethod
    @abstractmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The reverse of `saved`. Both may hold other entries too."""

    def mean_scores(self, views: Iterable[FeatureMaps], heights: np.ndarray) -> np.ndarray:
        """Over views in the order of `FLIPS`, each mirrored back. The mean is not normalised."""
        each = [
            np.flip(self.scores(view, heights), axes)
            for view, axes in zip(views, FLIPS, strict=False)
        ]
        return reduce(np.add, each) / len(each)


@jax.jit
def _upsampled(grid: Array) -> Array:
    """An export knows this by its name."""
    shape = len(grid), 2 * grid.shape[1] - 1, 2 * grid.shape[2] - 1, grid.shape[3]
    scale, shift = jnp.full(2, 2.0), jnp.full(2, -0.5)
    return jax.image.scale_and_translate(grid, shape, (1, 2), scale, shift, "linear")


@fast_path_of(_upsampled)
def upsample(grid: Array) -> Array:
    """Puts a mean between neighbouring points, so a side of n becomes one of 2n - 1."""
    for axis in (1, 2):
        before = jax.lax.slice_in_dim(grid, 0, -1, axis=axis)
        after = jax.lax.slice_in_dim(grid, 1, None, axis=axis)
        pairs = jnp.stack([before, (before + after) / 2], axis + 1)
        pairs = pairs.reshape(*grid.shape[:axis], -1, *grid.shape[axis + 1 :])
        grid = jnp.concatenate([pairs, jax.lax.slice_in_dim(grid, -1, None, axis=axis)], axis)
    return grid


def count_classes(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.bincount(labels.ravel() + 1, minlength=classes + 1)[1:]
