"""Each image's tiles: their maps and regions through the cache, and their labels."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder, batch_size
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.stores import DiskStore
from jcseg_jax.features.tiles import FLIPS, Resolution, Tile, canvas_of, grid_shape, scaled
from jcseg_jax.heads.head import count_classes
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.scorer import region_factor, tile_forest
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.cache import Cache
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.known import labels_on_grid
from jcseg_jax.training.regions.images import fetch_forest


@dataclass(frozen=True, eq=False)
class Tiler:
    resolution: Resolution
    encoder: Encoder
    regions: RegionSettings | None
    cache: Cache

    @property
    def store(self) -> DiskStore:
        return DiskStore(self.cache)

    def tiles(self, examples: Sequence[CheckedExample], split: str) -> list["ImageTile"]:
        """Image by image, with their maps in the cache."""
        tiles = [
            ImageTile(self, checked, tile)
            for checked in examples
            for tile in self.resolution.tiles(checked.extent)
        ]
        self.fill_cache(tiles, f"maps of {split}")
        return tiles

    def fill_cache(self, tiles: Sequence["ImageTile"], title: str) -> None:
        missing = [tile for tile in tiles if tile.maps_key not in self.store]
        batches = map_in_threads(self._encode, _batches(missing), cores() + 1)
        for _ in track((tile for batch in batches for tile in batch), title, len(missing)):
            pass

    def _encode(self, batch: list[tuple["ImageTile", Rendering]]) -> list["ImageTile"]:
        canvases = [np.flip(canvas_of(picture, one.tile), one.flips) for one, picture in batch]
        for (one, _), maps in zip(batch, self.encoder.encode(canvases, batch_size()), strict=True):
            self.store.put(one.maps_key, maps)
        return [one for one, _ in batch]


@dataclass(frozen=True, eq=False)
class ImageTile:
    """Its maps and regions are read when needed, and not kept."""

    tiler: Tiler
    checked: CheckedExample
    tile: Tile
    packed_labels: bytes = b""
    counts: np.ndarray | None = None  # of each class on the tile's grid
    flips: tuple[int, ...] = ()  # the axes along which the head sees it mirrored
    emphasis: float = 1.0  # how much more often the head draws from it

    @property
    def cache(self) -> Cache:
        return self.tiler.cache

    @property
    def image(self) -> int:
        return self.checked.number

    @cached_property
    def maps_key(self) -> str:
        return digest(self.checked.digest, self.tile, self.tiler.encoder.key, *self.flips)

    def picture(self) -> Rendering:
        return self.checked.example.rendering()

    def source(self) -> FeatureMaps:
        def compute() -> FeatureMaps:
            canvas = np.flip(canvas_of(self.picture(), self.tile), self.flips)
            return self.tiler.encoder.encode([canvas], batch_size())[0]

        return self.tiler.store.fetch(self.maps_key, compute)

    def maps(self, view: int = 0) -> FeatureMaps:
        return (replace(self, flips=FLIPS[view]) if view else self).source()

    def grid_labels(self) -> np.ndarray:
        labels = np.frombuffer(zlib.decompress(self.packed_labels), np.int16)
        return np.flip(labels.reshape(grid_shape(self.tile.shape)), self.flips)

    def relabelled(self, labels: np.ndarray) -> "ImageTile":
        """`labels` are on its grid, and may leave out what lies beyond the image."""
        grid = self.tile.filled_up(labels, VOID)
        counts = count_classes(grid, len(self.tags))
        return replace(self, packed_labels=zlib.compress(grid.data, 1), counts=counts)

    def filled(self, guessed: np.ndarray) -> "ImageTile":
        """With `guessed` wherever it has data and no label."""
        labels, tile = self.grid_labels(), self.tile
        if missing := self.checked.missing:
            marks = tile.filled_up(missing.on_grid(grid_shape(tile.working), tile.cells), 1)
            guessed = np.where(marks, VOID, guessed)
        return self.relabelled(np.where(labels >= 0, labels, guessed))

    # The rest is for the regions' stages.

    @property
    def _regions(self) -> RegionSettings:
        assert self.tiler.regions
        return self.tiler.regions

    @cached_property
    def key(self) -> str:
        return digest(self.checked.digest, self.tile, self._regions.model_dump())

    @property
    def shape(self) -> tuple[int, int]:
        return scaled(self.tile.shape, region_factor(self.tile, self.checked.shape, self._regions))

    @property
    def label_shape(self) -> tuple[int, int]:
        return self.shape

    @property
    def tags(self) -> np.ndarray:
        return self.checked.tags

    def canvas(self, size: int | None) -> tuple[int, int]:
        return self.tile.shape

    def labels(self) -> np.ndarray:
        return resize_labels(self.grid_labels(), self.shape)

    def forest(self, source: object = None) -> Forest:
        def find() -> Forest:
            picture = source if isinstance(source, Rendering) else self.picture()
            return tile_forest(picture, self.tile, self._regions)

        return fetch_forest(self.cache, self.key, self.checked.example.source, find)


def by_image(tiles: Sequence[ImageTile]) -> list[list[ImageTile]]:
    return [list(group) for _, group in groupby(tiles, lambda tile: tile.image)]


def of_images(tiles: Sequence[ImageTile], marks: np.ndarray) -> list[ImageTile]:
    """The plain view of the marked images' tiles."""
    return [tile for tile in tiles if marks[tile.image] and not tile.flips]


def mirrored(tiles: Sequence[ImageTile], views: int) -> list[ImageTile]:
    """Each tile in 1, 2 or 4 views, the plain one first."""
    return [replace(one, flips=axes) if axes else one for one in tiles for axes in FLIPS[:views]]


def encoded_views(tiles: Sequence[ImageTile], views: int) -> list[ImageTile]:
    """The same, with their maps in the cache."""
    every = mirrored(tiles, views)
    tiles[0].tiler.fill_cache([one for one in every if one.flips], "mirrored maps")
    return every


def working_pixels(tiles: Sequence[ImageTile], devices: Devices) -> int:
    return int(devices.total(np.array(sum(math.prod(one.tile.inside) for one in tiles))))


def with_labels(tiles: Sequence[ImageTile]) -> list[ImageTile]:
    def label(group: list[ImageTile]) -> list[ImageTile]:
        grid = labels_on_grid(group[0].checked.labels(), grid_shape(group[0].tile.working))
        return [one.relabelled(grid[one.tile.cells]) for one in group]

    groups = by_image(tiles)
    return [t for own in track(map_in_threads(label, groups), "labels", len(groups)) for t in own]


def find_forests(tiles: Sequence[ImageTile]) -> None:
    """Puts the tiles' regions in the cache."""
    missing = [one for one in tiles if not one.cache.path("regions", one.key).exists()]
    found = map_in_threads(lambda pair: pair[0].forest(pair[1]), _with_pictures(missing))
    for _ in track(found, "regions", len(missing)):
        pass


def _with_pictures(tiles: Sequence[ImageTile]) -> Iterator[tuple[ImageTile, Rendering]]:
    """Each picture is read once."""
    groups = by_image(tiles)
    pictures = map_in_threads(lambda group: group[0].picture(), groups, workers=1)
    return (
        (one, picture) for group, picture in zip(groups, pictures, strict=True) for one in group
    )


def _batches(tiles: list[ImageTile]) -> Iterator[list[tuple[ImageTile, Rendering]]]:
    """Tiles of one shape, with their pictures."""
    waiting = defaultdict(list)
    for one, picture in _with_pictures(tiles):
        waiting[one.tile.shape].append((one, picture))
        if len(waiting[one.tile.shape]) == batch_size():
            yield waiting.pop(one.tile.shape)
    yield from waiting.values()
