"""The paper's model: regions, a vector for each, and one SVM for each class."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.upsampling import Scores, SuperpixelScores
from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.images import resize_labels, shrink_image
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Prepared
from jcseg_jax.features.tiles import Shape, Tile, cut
from jcseg_jax.joint.forests import leaf_maxima
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.proposals.search import selective_search, single_scale


def find_regions(image: np.ndarray, settings: RegionSettings) -> Forest:
    """The regions of an image that is already within `settings.max_side`."""
    search = selective_search if settings.method == "selective_search" else single_scale
    return search(image, scale=settings.scale, sigma=settings.sigma, min_size=settings.min_size)


def region_factor(tile: Tile, shape: Shape, settings: RegionSettings) -> float:
    """A tile's regions are found at this times its resolution, and never above the image's."""
    native = np.sqrt(shape[0] * shape[1] / (tile.working[0] * tile.working[1]))
    return float(min(1, native, settings.max_side / max(tile.shape)))


def tile_forest(image: Prepared, tile: Tile, settings: RegionSettings) -> Forest:
    factor = region_factor(tile, image.shape, settings)
    return find_regions(cut(image, tile, factor), settings)


def region_scores(vectors: np.ndarray, svms: np.ndarray) -> np.ndarray:
    """(regions, classes). Not in JAX, which would compile once for each number of regions."""
    return vectors.astype(np.float32) @ svms[:, :-1].T + svms[:, -1]


class RegionFeatures(NamedTuple):
    forest: Forest
    vectors: np.ndarray  # (regions, dimensions)


@dataclass(frozen=True, eq=False)
class RegionScorer:
    """`features` is the slow half, which training takes from its cache instead."""

    settings: RegionSettings
    encoder: RegionEncoder
    svms: np.ndarray

    resizes = True  # all images to one area

    def scores(self, image: Prepared, shape: Shape, window: Window) -> Iterator[Scores]:
        """In a window of the image as it is at that shape."""
        return self.scores_of(self.features(image), shape, window)

    def scores_of(
        self, features: RegionFeatures, shape: Shape, window: Window | None = None
    ) -> Iterator[Scores]:
        window = window or Window.whole(shape)
        superpixels = resize_labels(features.forest.superpixels, shape)
        rows, columns = window.centres(shape)
        yield SuperpixelScores(
            window, self.superpixel_scores(features), superpixels[rows][:, columns]
        )

    def features(self, image: Prepared) -> RegionFeatures:
        whole = image.crop(Window.whole(image.shape)).filled()
        small = shrink_image(whole.rgb, self.settings.max_side, image.extent)
        forest = find_regions(small, self.settings)
        return RegionFeatures(forest, self.encoder.describe([small], [[forest]])[0])

    def node_scores(self, features: RegionFeatures) -> np.ndarray:
        """(trees, nodes, classes)."""
        return region_scores(features.vectors, self.svms)[features.forest.node_regions]

    def superpixel_scores(self, features: RegionFeatures) -> np.ndarray:
        """(superpixels, classes): the best over the regions that cover each."""
        forest = features.forest
        return leaf_maxima(forest.parents, self.node_scores(features), forest.num_superpixels)
