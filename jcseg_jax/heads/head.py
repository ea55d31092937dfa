"""What every head offers, and what it is given to learn from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcseg_jax.config.recipes import Recipe
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.features.maps import FeatureMaps, moments_of
from jcseg_jax.features.tiles import FLIPS, GRID_STEP, Tile
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.plain import fast_path_of
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.cache import Cache

# The score of a class that no training pixel has: low enough that no calibration lets it win.
NEVER = -1000.0
_MOMENT_IMAGES = 64


class LabelledTile(Protocol):
    """Its maps and labels are read when they are asked for, since all may not fit in memory."""

    @property
    def image(self) -> int:
        """The number of its image."""

    @property
    def tile(self) -> Tile: ...

    @property
    def counts(self) -> Any:
        """An array with each class's cells."""

    @property
    def emphasis(self) -> float:
        """How much more it is to count than other tiles."""

    @property
    def rims(self) -> Runs | None:
        """On its grid: for the unlabelled cells around outlined objects, the class that ends."""

    def maps(self, view: int = 0) -> FeatureMaps:
        """Of the tile when it is mirrored along the axes `FLIPS[view]`."""

    def grid_labels(self) -> np.ndarray:
        """int16 on the tile's grid, with -1 where there is none."""


class Answered(NamedTuple):
    """A pixel whose class was asked for. Its centre is in fractions of its image's sides."""

    image: int
    down: float
    across: float


class Plan(NamedTuple):
    """How much a fit may spend."""

    steps: int = 200  # of a head that descends in batches
    rows: int = 4096  # the labelled cells of a head that solves for a sample
    recipe: Recipe = Recipe()
    memory_gb: float = 8
    seed: int = 0


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """On several hosts, each has its own tiles, and `devices` joins what they find."""

    all_tiles: Sequence[LabelledTile]  # image by image, the held-out ones too
    held_out: frozenset[int] = frozenset()  # the images that only a later fit may learn
    views: int = 1  # in so many of `FLIPS`, a tile may be learned
    scenes: bool = False  # whether a pixel's height in its picture tells of its class
    has_bands: bool = False  # whether the images have more than the colours that the backbone sees
    plan: Plan = field(default_factory=Plan)
    devices: Devices = THIS_HOST
    checkpoints: Cache | None = None
    key: str = ""  # a digest of all maps and labels, for `checkpoints`
    memo: dict[Any, Any] = field(default_factory=dict)  # what a head keeps for the next fit
    answers: Mapping[Answered, int] = field(default_factory=dict)  # classes, in images of the tiles

    @property
    def tiles(self) -> list[LabelledTile]:
        """Those to learn."""
        return [tile for tile in self.all_tiles if tile.image not in self.held_out]

    @cached_property
    def images(self) -> int:
        """How many all hosts have."""
        return int(self.devices.total(np.array(len({tile.image for tile in self.all_tiles}))))

    @cached_property
    def pixels(self) -> np.ndarray:
        """Each class's cells in all tiles and views, by their emphasis."""
        cells = self.views * np.sum([tile.emphasis * tile.counts for tile in self.all_tiles], 0)
        return self.devices.total(cells.round().astype(np.int64))

    @cached_property
    def moments(self) -> Float[np.ndarray, "2 channels"]:
        """Each channel's mean and spread, in a sample of the images."""
        step = math.ceil(self.images / _MOMENT_IMAGES)
        sample = [tile for tile in self.all_tiles if tile.image % step == 0]
        by_tile = list(map_in_threads(lambda tile: tile.maps().powers(), sample))
        powers = np.reshape(by_tile, (-1, *self.all_tiles[0].maps().ranges.shape))
        images = np.array([tile.image for tile in sample], int)
        return moments_of(self.devices.gather_in_order(powers, images))


class Head(ABC):
    """Scores each cell of a tile's grid.

    Attributes:
        kind: Its name in the registry, in `pixels.head` and in saved models.
        moments: Each channel's mean and spread over the training images.
        learned: Which classes had a training pixel.
    """

    kind: ClassVar[str]
    moments: Float[np.ndarray, "2 channels"]
    learned: Bool[np.ndarray, " classes"]

    @classmethod
    @abstractmethod
    def fit(cls, data: TrainingSet, start: Self | None = None) -> Self:
        """A head that has learned `data.tiles`. It carries on from `start`, which stays as it is.

        Training calls this with the validation images held out, and then once more with all.
        """

    @abstractmethod
    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        """(rows, columns, classes) log-probabilities. `heights` are those of the maps' `Tile`."""

    @abstractmethod
    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        """The same in JAX alone and not compiled, for an export."""

    @abstractmethod
    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Facts for a JSON manifest, and arrays, among which are `moments` and `learned`."""

    @classmethod
    @abstractmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The reverse of `saved`. Both may hold other entries too."""

    def scores_at(self, maps: FeatureMaps, heights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(cells, classes): `scores` at these rows and columns. A head may know a quicker way."""
        return self.scores(maps, heights)[*cells.T]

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
def upsample(grid: Any) -> Any:
    """Puts a mean between neighbouring points, so a side of n becomes one of 2n - 1."""
    xp = grid.__array_namespace__()
    for axis in (1, 2):
        before, after = along(grid, axis, 0, -1), along(grid, axis, 1, None)
        pairs = xp.stack([before, (before + after) / 2], axis + 1)
        pairs = pairs.reshape(*grid.shape[:axis], -1, *grid.shape[axis + 1 :])
        grid = xp.concatenate([pairs, along(grid, axis, -1, None)], axis)
    return grid


def along(array: Any, axis: int, start: int, stop: int | None) -> Any:
    """A slice of a NumPy or a JAX array."""
    return array[(slice(None),) * axis + (slice(start, stop),)]


def with_answers(tile: LabelledTile, answers: Mapping[Answered, int]) -> np.ndarray:
    """Its labels with a cell for each answer, for what knows labels alone."""
    labels, place = tile.grid_labels().copy(), tile.tile
    for (image, *spot), label in answers.items():
        if image == tile.image:
            pixel = np.multiply(spot, place.working).astype(int) - place[:2]
            if (pixel >= 0).all() and (pixel < place.inside).all():
                labels[*pixel // GRID_STEP] = label
    return labels
