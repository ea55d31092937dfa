"""A scorer's features for a split, through the cache."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.training.pixels.tiling import ImageTile, Tiler, encode_views, find_forests
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run


def cached_features(
    run: Run, scorer: RegionScorer | PixelScorer, examples: Sequence[CheckedExample], split: str
) -> Callable[[CheckedExample], Any]:
    """For each of the examples, what `scorer.features` gives for its image."""
    title = f"regions of {split}"
    if isinstance(scorer, RegionScorer):
        item_of = partial(RegionImage, settings=scorer.settings, cache=run.cache)
        whole = VectorCache(scorer.encoder)
        whole.fill_cache([*map(item_of, examples)], title)
        return lambda checked: whole.features(item_of(checked))
    settings = scorer.regions.settings if scorer.regions else None
    tiler = Tiler(scorer.resolution, scorer.encoder, settings, run.cache)
    encode_views(tiles := tiler.cut(examples), scorer.views, f"maps of {split}")
    vectors = VectorCache(scorer.regions.encoder) if scorer.regions else None
    if vectors:
        find_forests(tiles)
        vectors.fill_cache(tiles, title)
    return lambda image: (tile_features(tile, vectors, scorer.views) for tile in tiler.cut([image]))


def tile_features(tile: ImageTile, vectors: VectorCache | None, views: int) -> TileFeatures:
    maps, *others = map(tile.maps, range(views))
    return TileFeatures(tile.tile, maps, vectors.features(tile) if vectors else None, tuple(others))
