"""The `pixels` and `fused` models: a pixel head, and the regions' scores added to it.

    score(p, c) = pixel_score(p, c) + weight * max over regions r that cover p of svm_c(r)

Both work tile by tile, from one pass of the backbone, and the tiles' scores are blended.
Each mirrored view, if there are any, takes another pass, for the head alone.
In a volume, `volume_scorer.py` then lets the other slices have their say.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Array

from jcseg_jax.calibration.upsampling import Scores
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Prepared, Rendering
from jcseg_jax.features.encoder import Encoder, batch_size
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import (
    FLIPS,
    Resolution,
    Shape,
    Tile,
    canvas_of,
    grid_shape,
    window_of,
)
from jcseg_jax.heads.head import Head
from jcseg_jax.model.blending import ScoredTile, blended, tiles_for
from jcseg_jax.model.depth import Depth
from jcseg_jax.model.volume_scorer import VolumeScorer
from jcseg_jax.regions.scorer import RegionFeatures, RegionScorer, tile_forest
from jcseg_jax.runtime.threads import cores, map_in_threads

# Each holds a tile's activations, a few hundred megabytes.
_MAX_WORKERS = 4


class TileFeatures(NamedTuple):
    tile: Tile
    maps: FeatureMaps
    regions: RegionFeatures | None
    mirrored: tuple[FeatureMaps, ...] = ()  # of the other views, in the order of `FLIPS`


@dataclass(frozen=True, eq=False)
class PixelScorer:
    """`features` is the slow half, which training takes from its cache instead."""

    resolution: Resolution
    encoder: Encoder
    head: Head
    regions: RegionScorer | None = None
    region_weight: float = 0.0
    views: int = 1
    depth: Depth | None = None  # if it has learned from volumes

    @property
    def resizes(self) -> bool:
        """Whether all images are brought to one area."""
        return bool(self.resolution.size)

    def scores(self, image: Prepared, shape: Shape, window: Window) -> Iterator[Scores]:
        """In a window of the image as it is at that shape, from the top."""
        tiles = tiles_for(window, shape, self.resolution.tiles(image.extent))
        if not (self.depth and isinstance(image, Rendering) and image.place):
            return blended(self.scored(image, tiles), shape, window)
        (volume, z), every = image.place, self.resolution.tiles(image.extent)
        fresh = VolumeScorer(self.depth, volume, every, self.alone, workers_for(_MAX_WORKERS))
        scored = volume.memo.setdefault(self, fresh).scored
        return blended(_in_batches(partial(scored, z), tiles), shape, window)

    def scores_of(self, features: Iterable[TileFeatures], shape: Shape) -> Iterator[Scores]:
        """The same for a whole image, from its `features`."""
        scored = ((described.tile, self.tile_scores(described)) for described in features)
        return blended(scored, shape, Window.whole(shape))

    def features(self, image: Prepared) -> Iterator[TileFeatures]:
        return _in_batches(partial(self.describe, image), self.resolution.tiles(image.extent))

    def scored(self, image: Prepared, tiles: list[Tile]) -> Iterator[ScoredTile]:
        return _in_batches(partial(self.alone, image), tiles)

    def alone(self, image: Prepared, tiles: list[Tile]) -> list[ScoredTile]:
        """Their scores from this image alone, even if it is a slice."""

        def has_data(tile: Tile) -> bool:
            missing = image.missing_in(window_of(image.shape, tile)[0])
            return missing is None or not missing.all()

        described = self.describe(image, [*filter(has_data, tiles)])
        scores = {features.tile: self.tile_scores(features) for features in described}
        empty = np.zeros((*grid_shape(tiles[0].shape), len(self.head.learned)), np.float32)
        return [(tile, scores.get(tile, empty)) for tile in tiles]

    def describe(self, image: Prepared, tiles: list[Tile]) -> list[TileFeatures]:
        """The tiles pass the backbone together."""
        canvases, described = [canvas_of(image, tile) for tile in tiles], []
        views = [
            self.encoder.encode([np.flip(canvas, axes) for canvas in canvases]) if tiles else []
            for axes in FLIPS[: self.views]
        ]
        for tile, maps, *mirrored in zip(tiles, *views, strict=True):
            regions = None
            if self.regions and self.region_weight:
                forest = tile_forest(image, tile, self.regions.settings)
                (vectors,) = self.regions.encoder.describe([maps], [[forest]])
                regions = RegionFeatures(forest, vectors)
            described.append(TileFeatures(tile, maps, regions, tuple(mirrored)))
        return described

    def tile_scores(self, features: TileFeatures) -> np.ndarray:
        """On the tile's grid, like its two terms."""
        scores = self.pixel_scores(features)
        if self.region_weight:
            return scores + np.float32(self.region_weight) * self.region_scores(features)
        return scores

    def pixel_scores(self, features: TileFeatures) -> np.ndarray:
        heights = features.tile.heights
        if not features.mirrored:
            return self.head.scores(features.maps, heights)
        views = features.maps, *features.mirrored
        return scipy.special.log_softmax(self.head.mean_scores(views, heights), axis=2)

    def traced(self, canvas: Array, heights: Array) -> Array:
        """From a canvas to `pixel_scores`, in JAX alone and not compiled."""
        first, *others = (
            jnp.flip(self.head.traced(self.encoder.traced(jnp.flip(canvas, axes)), heights), axes)
            for axes in FLIPS[: self.views]
        )
        return jax.nn.log_softmax(sum(others, first) / self.views) if others else first

    def region_scores(self, features: TileFeatures) -> np.ndarray:
        assert self.regions and features.regions
        cells = resize_labels(features.regions.forest.superpixels, grid_shape(features.tile.shape))
        return self.regions.superpixel_scores(features.regions)[cells]


def _in_batches(function: Callable[[list[Tile]], list[Any]], tiles: list[Tile]) -> Iterator[Any]:
    size = batch_size()
    batches = [tiles[first : first + size] for first in range(0, len(tiles), size)]
    for results in map_in_threads(function, batches, workers_for(len(batches))):
        yield from results


def workers_for(jobs: int) -> int:
    return min(cores(), _MAX_WORKERS, jobs)
