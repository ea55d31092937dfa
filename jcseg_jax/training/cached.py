"""A scorer's features and scores for a split, through the cache."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from jcseg_jax.calibration.upsampling import Scores
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.tiles import Tile
from jcseg_jax.model.blending import ScoredTile, blended
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.model.volume_scorer import Once, VolumeScorer
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.threads import cores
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


def cached_scores(
    run: Run, scorer: RegionScorer | PixelScorer, examples: Sequence[CheckedExample], split: str
) -> Callable[[CheckedExample], Iterator[Scores]]:
    """For each of the examples, what `scorer.scores` gives for its image."""
    features_of = cached_features(run, scorer, examples, split)
    volumes = CachedVolumes(run, scorer, examples)

    def scores_of(checked: CheckedExample) -> Iterator[Scores]:
        if scored := volumes.scored(checked):
            return blended(scored, checked.shape, Window.whole(checked.shape))
        return scorer.scores_of(features_of(checked), checked.shape)

    return scores_of


class CachedVolumes:
    """The volumes that the examples lie in. Their other slices pass through the cache too."""

    def __init__(
        self, run: Run, scorer: RegionScorer | PixelScorer, examples: Iterable[CheckedExample]
    ) -> None:
        places = filter(None, (checked.example.place for checked in examples))
        rivals = max((volume.rivals for volume, _ in places), default=1)
        self._run, self._scorer = run, scorer
        self._slots = lru_cache(rivals + 1 + cores() // 2)(Once)

    def of(self, checked: CheckedExample) -> tuple[VolumeScorer, int] | None:
        """Its volume and its place there, if it has one and the scorer looks along depth."""
        scorer, place = self._scorer, checked.example.place
        if not (isinstance(scorer, PixelScorer) and (depth := scorer.depth) and place):
            return None
        tiles = scorer.resolution.tiles(checked.extent)
        score = partial(_scored, self._run, scorer, checked)
        volume = partial(VolumeScorer, depth, place[0], tiles, score, cores())
        return self._slots(place[0]).get(volume), place[1]

    def scored(self, checked: CheckedExample) -> Iterator[ScoredTile] | None:
        if not (place := self.of(checked)):
            return None
        volume, z = place
        return ((tile, volume.scores(z, tile)) for tile in volume.tiles)


def _scored(
    run: Run, scorer: PixelScorer, like: CheckedExample, image: Rendering, tiles: list[Tile]
) -> list[ScoredTile]:
    """Of any slice in the volume of `like`."""
    regions = scorer.regions if scorer.region_weight else None
    settings = regions.settings if regions else None
    vectors = VectorCache(regions.encoder) if regions else None
    tiler = Tiler(scorer.resolution, scorer.encoder, settings, run.cache)
    checked = replace(like, digest=image.digest(), example=like.example.read_by(lambda: image))
    features = (tile_features(ImageTile(tiler, checked, t), vectors, scorer.views) for t in tiles)
    return [(described.tile, scorer.tile_scores(described)) for described in features]


def tile_features(tile: ImageTile, vectors: VectorCache | None, views: int) -> TileFeatures:
    maps, *others = map(tile.maps, range(views))
    return TileFeatures(tile.tile, maps, vectors.features(tile) if vectors else None, tuple(others))
