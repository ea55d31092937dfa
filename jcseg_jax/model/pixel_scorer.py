"""The `pixels` and `fused` models: a pixel head, and the regions' scores added to it.

    score(p, c) = pixel_score(p, c) + weight * max over regions r that cover p of svm_c(r)

Both work tile by tile, from one pass of the backbone, and the tiles' scores are blended.
Each mirrored view, if there are any, takes another pass, for the head alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.special import log_softmax

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.upsampling import ScoreSink, label_bands, passed_to
from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.pyramid import Pyramid, PyramidEncoder
from jcseg_jax.features.tiles import FLIPS, Resolution, Shape, Tile, blend_weights, cut, grid_shape
from jcseg_jax.pixels.predictor import PixelPredictor
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.scorer import RegionFeatures, RegionScorer, find_regions
from jcseg_jax.runtime.threads import cores, map_in_threads

# Each holds a tile's activations, a few hundred megabytes.
_MAX_WORKERS = 4


class TileFeatures(NamedTuple):
    tile: Tile
    pyramid: Pyramid
    regions: RegionFeatures | None
    mirrored: tuple[Pyramid, ...] = ()  # of the other views, in the order of `FLIPS`


def region_factor(tile: Tile, shape: Shape, settings: RegionSettings) -> float:
    """A tile's regions are found at this times its resolution, and never above the image's."""
    native = np.sqrt(shape[0] * shape[1] / (tile.working[0] * tile.working[1]))
    return float(min(1, native, settings.max_side / max(tile.shape)))


def tile_forest(image: Image.Image, tile: Tile, settings: RegionSettings) -> Forest:
    factor = region_factor(tile, (image.height, image.width), settings)
    return find_regions(cut(image, tile, factor), settings)


@dataclass(frozen=True, eq=False)
class PixelScorer:
    """`features` is the slow half, which training takes from its cache instead."""

    resolution: Resolution
    encoder: PyramidEncoder
    predictor: PixelPredictor
    regions: RegionScorer | None = None
    region_weight: float = 0.0
    views: int = 1

    def features(self, image: np.ndarray) -> Iterator[TileFeatures]:
        picture = Image.fromarray(image)

        def describe(tile: Tile) -> TileFeatures:
            canvas = cut(picture, tile)
            pyramid, *mirrored = (
                self.encoder.encode([np.flip(canvas, axes)])[0] for axes in FLIPS[: self.views]
            )
            regions = None
            if self.regions and self.region_weight:
                forest = tile_forest(picture, tile, self.regions.settings)
                (vectors,) = self.regions.encoder.describe([pyramid], [[forest]])
                regions = RegionFeatures(forest, vectors)
            return TileFeatures(tile, pyramid, regions, tuple(mirrored))

        tiles = self.resolution.tiles(image.shape)
        return map_in_threads(describe, tiles, min(cores(), _MAX_WORKERS, len(tiles)))

    def pixel_scores(self, features: TileFeatures) -> np.ndarray:
        """On the tile's grid, like the next."""
        heights = features.tile.heights
        if not features.mirrored:
            return self.predictor.scores(features.pyramid, heights)
        views = features.pyramid, *features.mirrored
        return log_softmax(self.predictor.mean_scores(views, heights), axis=2)

    def region_scores(self, features: TileFeatures) -> np.ndarray:
        assert self.regions and features.regions
        cells = resize_labels(features.regions.forest.superpixels, grid_shape(features.tile.shape))
        return self.regions.superpixel_scores(features.regions)[cells]

    def bands(self, features: Iterable[TileFeatures]) -> Iterator[np.ndarray]:
        """The scores on the image's grid, as bands of rows from the top."""
        band, top = None, 0
        for one in features:
            tile, (rows, columns) = one.tile, one.tile.cells
            scores = self.pixel_scores(one)
            if self.region_weight:
                scores = scores + np.float32(self.region_weight) * self.region_scores(one)
            scores = scores[: rows.stop - rows.start, : columns.stop - columns.start]
            if tile.inside == tile.working:
                yield scores
                return
            if band is None:
                down, across = map(blend_weights, tile.working, tile.shape)
                width = grid_shape(tile.working)[1]
                band = np.zeros((len(scores), width, scores.shape[2]), np.float32)
            if rows.start > top:
                done, top = rows.start - top, rows.start
                yield band[:done]
                band = np.concatenate([band[done:], np.zeros_like(band[:done])])
            band[:, columns] += scores * np.outer(down[tile.top], across[tile.left])[..., None]
        assert band is not None
        yield band

    def label(
        self,
        features: Iterable[TileFeatures],
        shape: Shape,
        calibrations: Sequence[Calibration],
        sink: ScoreSink | None = None,
    ) -> list[np.ndarray]:
        """The int16 labels of an image of that shape, under each calibration."""
        grid = grid_shape(self.resolution.working_shape(shape))
        bands = passed_to(self.bands(features), grid, sink) if sink else self.bands(features)
        return label_bands(bands, grid, shape, [(c.a, c.b) for c in calibrations])
