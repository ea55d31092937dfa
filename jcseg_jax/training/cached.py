"""A scorer's features for a split, through the cache."""

from collections.abc import Callable, Sequence
from typing import Any

from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.regions.scorer import RegionFeatures, RegionScorer
from jcseg_jax.training.pixels.tiling import ImageTile, Tiler, by_image, encode_views, find_forests
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


def cached_features(
    run: Run, scorer: RegionScorer | PixelScorer, examples: Sequence[CheckedExample], split: str
) -> Callable[[int], Any]:
    """For each index, what `scorer.features` gives for that example's image."""
    title = f"regions of {split}"
    if isinstance(scorer, RegionScorer):
        items = [RegionImage(checked, scorer.settings, run.cache) for checked in examples]
        whole = VectorCache(scorer.encoder)
        whole.fill_cache(items, title)
        return lambda index: RegionFeatures(items[index].forest(), whole.vectors(items[index]))

    settings = scorer.regions.settings if scorer.regions else None
    tiles = Tiler(scorer.resolution, scorer.encoder, settings, run.cache).cut(examples)
    encode_views(tiles, scorer.views, f"maps of {split}")
    vectors = VectorCache(scorer.regions.encoder) if scorer.regions else None
    if vectors:
        find_forests(tiles)
        vectors.fill_cache(tiles, title)
    groups = by_image(tiles)
    return lambda index: (tile_features(tile, vectors, scorer.views) for tile in groups[index])


def tile_features(tile: ImageTile, vectors: VectorCache | None, views: int) -> TileFeatures:
    regions = RegionFeatures(tile.forest(), vectors.vectors(tile)) if vectors else None
    maps, *others = map(tile.maps, range(views))
    return TileFeatures(tile.tile, maps, regions, tuple(others))
