"""Each image's tiles: their maps and regions through the cache, and their labels."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, groupby, product
from typing import NamedTuple, Self

import jax
import numpy as np

from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.classes import count_classes
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder, batch_size
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import FLIPS, Resolution, Tile, canvas_of, grid_shape, scaled
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.scorer import region_factor, tile_forest
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import map_tracked, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.cache import Arrays, Cache
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.known import cut_out, labels_on_grid, rims_on_grid
from jcseg_jax.training.regions.images import fetch_forest


@dataclass(frozen=True, eq=False)
class Tiler:
    resolution: Resolution
    encoder: Encoder
    regions: RegionSettings | None
    cache: Cache

    def cut(self, examples: Sequence[CheckedExample]) -> list["ImageTile"]:
        """Image by image."""
        return [
            ImageTile(self, checked, tile)
            for checked in examples
            for tile in self.resolution.tiles(checked.extent)
        ]

    def tiles(self, examples: Sequence[CheckedExample], split: str) -> list["ImageTile"]:
        """The same, with their maps in the cache."""
        encode_views(tiles := self.cut(examples), 1, f"maps of {split}")
        return tiles


@dataclass(frozen=True, eq=False)
class ImageTile:
    """Its maps and regions are read when needed, and not kept."""

    tiler: Tiler
    checked: CheckedExample
    tile: Tile
    packed_labels: bytes = b""
    counts: np.ndarray | None = None  # of each class on the tile's grid
    emphasis: float = 1.0  # how much more often the head draws from it
    rims: Runs | None = None

    @property
    def cache(self) -> Cache:
        return self.tiler.cache

    @property
    def image(self) -> int:
        return self.checked.number

    @cached_property
    def maps_key(self) -> str:
        return digest(self.checked.digest, self.tile, self.tiler.encoder.key)

    def picture(self) -> Rendering:
        return self.checked.example.rendering()

    def pixels(self, picture: Rendering) -> np.ndarray:
        return canvas_of(picture, self.tile)

    def view_key(self, view: int) -> str:
        return digest(self.maps_key, view) if view else self.maps_key

    def maps(self, view: int = 0) -> FeatureMaps:
        """They are computed anew if the cache has lost them."""

        def encode() -> Arrays:
            return _encode([_View(self, view, self.picture())])[0].arrays()

        return FeatureMaps.from_arrays(self.cache.fetch("maps", self.view_key(view), encode))

    def grid_labels(self) -> np.ndarray:
        labels = np.frombuffer(zlib.decompress(self.packed_labels), np.int16)
        return labels.reshape(grid_shape(self.tile.shape))

    def relabelled(self, labels: np.ndarray) -> "ImageTile":
        """`labels` are on its grid, and may leave out what lies beyond the image."""
        return self.with_grid(self.tile.filled_up(labels, VOID))

    def with_grid(self, grid: np.ndarray) -> Self:
        counts = count_classes(grid, len(self.checked.tags))
        return replace(self, packed_labels=zlib.compress(grid.data, 1), counts=counts)

    def filled(self, guessed: np.ndarray) -> "ImageTile":
        """With `guessed` wherever it has data and no label."""
        labels, tile = self.grid_labels(), self.tile
        if missing := self.checked.missing:
            marks = tile.filled_up(missing.on_grid(grid_shape(tile.working), tile.cells), 1)
            guessed = np.where(marks, VOID, guessed)
        return self.relabelled(np.where(labels >= 0, labels, guessed))

    # The rest is for the regions' stages.

    def source(self) -> FeatureMaps:
        return self.maps()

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
    return [tile for tile in tiles if marks[tile.image]]


def working_pixels(tiles: Sequence[ImageTile], devices: Devices) -> int:
    return int(devices.total(np.array(sum(math.prod(tile.tile.inside) for tile in tiles))))


def with_labels(tiles: Sequence[ImageTile]) -> list[ImageTile]:
    def label(group: list[ImageTile]) -> list[ImageTile]:
        image = group[0].checked
        grid = labels_on_grid(labels := image.labels(), grid_shape(group[0].tile.working))
        if image.outlined and labels is not None:
            outlined = np.where(np.asarray(image.objects()) > 0, labels, VOID)
            rims = rims_on_grid(outlined, grid, image.missing)
            group = [replace(tile, rims=cut_out(tile.tile, rims)) for tile in group]
        return [tile.relabelled(grid[tile.tile.cells]) for tile in group]

    return [tile for group in map_tracked(label, by_image(tiles), "labels") for tile in group]


def find_forests(tiles: Sequence[ImageTile]) -> None:
    """Puts the tiles' regions in the cache."""
    missing = [(tile, 0) for tile in tiles if not tile.cache.has("regions", tile.key)]
    forests = map_in_threads(lambda view: view.tile.forest(view.picture), _with_pictures(missing))
    for _ in track(forests, "regions", len(missing)):
        pass


def encode_views(tiles: Sequence[ImageTile], views: int, title: str = "mirrored maps") -> None:
    """Puts the maps of each tile's first so many views in the cache."""
    missing = _uncached(tiles, views)
    stored = map_in_threads(_store, _batches(missing), cores() + 1)
    for _ in track(chain.from_iterable(stored), title, len(missing)):
        pass


@contextmanager
def encoding_meanwhile(tiles: Sequence[ImageTile]) -> Iterator[None]:
    """Compiling and small steps leave a core idle, so a thread gets ahead with these tiles' maps.

    What it fails at is tried again, and reported, when the maps are needed.
    """
    pool = ThreadPoolExecutor(1)
    # Several devices must all get their work in one order.
    for group in by_image(tiles) if jax.device_count() == 1 else ():
        pool.submit(lambda group: [*map(_store, _batches(_uncached(group, 1)))], group)
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)


class _View(NamedTuple):
    tile: ImageTile
    number: int  # in `FLIPS`
    picture: Rendering


def _uncached(tiles: Sequence[ImageTile], views: int) -> list[tuple[ImageTile, int]]:
    pairs = product(tiles, range(views))
    return [(tile, n) for tile, n in pairs if not tile.cache.has("maps", tile.view_key(n))]


def _with_pictures(views: Sequence[tuple[ImageTile, int]]) -> Iterator[_View]:
    """Each picture is read once."""
    groups = [list(group) for _, group in groupby(views, lambda view: view[0].image)]
    pictures = map_in_threads(lambda group: group[0][0].picture(), groups, workers=1)
    for group, picture in zip(groups, pictures, strict=True):
        yield from (_View(tile, number, picture) for tile, number in group)


def _batches(views: Sequence[tuple[ImageTile, int]]) -> Iterator[list[_View]]:
    """Each is of one shape."""
    waiting = defaultdict(list)
    for view in _with_pictures(views):
        waiting[shape := view.tile.tile.shape].append(view)
        if len(waiting[shape]) == batch_size():
            yield waiting.pop(shape)
    yield from waiting.values()


def _encode(batch: list[_View]) -> list[FeatureMaps]:
    canvases = [np.flip(tile.pixels(picture), FLIPS[n]) for tile, n, picture in batch]
    return batch[0].tile.tiler.encoder.encode(canvases)


def _store(batch: list[_View]) -> list[_View]:
    for (tile, number, _), maps in zip(batch, _encode(batch), strict=True):
        tile.cache.put("maps", tile.view_key(number), maps.arrays())
    return batch
