"""The scores of a volume's slices, each with its neighbours' testimony and without strays."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.volume import Volume
from jcseg_jax.errors import counted
from jcseg_jax.features.encoder import batch_size
from jcseg_jax.features.tiles import Tile, grid_shape
from jcseg_jax.model.blending import ScoredTile, blend
from jcseg_jax.model.depth import Depth, neighbours_of, with_testimony, without
from jcseg_jax.objects.blocks import Packed
from jcseg_jax.objects.strays import Parts, Verdicts, verdicts_of
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads

# Scores wait in so many bytes. Beyond them, a tile passes the backbone again.
_ROOM = 400e6
_SLICES_IN_FLIGHT = 12


class Alone(NamedTuple):
    """A tile, before any other slice has a say."""

    scores: np.ndarray
    missing: np.ndarray | None
    testimony: np.ndarray


class Once:
    """A value that one thread computes while the others wait for it."""

    def __init__(self, *_: object) -> None:
        self._lock, self._values = threading.Lock(), list[Any]()

    def get(self, compute: Callable[[], Any]) -> Any:
        with self._lock:
            self._values = self._values or [compute()]
        return self._values[0]


class VolumeScorer:
    """Args:
    depth: What was learned.
    volume: Its slices are read as they are needed.
    tiles: Those of a slice.
    score: Gives some of a slice's tiles their scores, as if it were a picture.
    workers: The threads that score slices at once.
    """

    def __init__(
        self,
        depth: Depth,
        volume: Volume,
        tiles: list[Tile],
        score: Callable[[Rendering, list[Tile]], list[ScoredTile]],
        workers: int,
    ) -> None:
        self._depth, self._indices, self._score = depth, volume.indices, score
        self.tiles, self._workers, self._strays = tiles, workers, Once()
        self._read = lru_cache(workers + 2)(volume.read_slice)
        self._spacing, self._name = lru_cache(volume.spacing), volume.name
        size = batch_size()
        self._batches = [tiles[first : first + size] for first in range(0, len(tiles), size)]
        self._places = {tile: divmod(at, size) for at, tile in enumerate(tiles)}
        batch = 8 * len(depth.odds) * len(self._batches[0]) * math.prod(grid_shape(tiles[0].shape))
        slices = len(volume.indices) if depth.cleanings else _SLICES_IN_FLIGHT
        room = min(int(_ROOM / volume.rivals / batch), slices * len(self._batches))
        self._slots = lru_cache(max(room, 3))(Once)

    def __len__(self) -> int:
        return len(self._indices)

    def scores(self, z: int, tile: Tile) -> np.ndarray:
        """On the tile's grid."""
        found, scores = self._strays.get(self._find_strays), self._uncleaned(z, tile)
        for classes, strays in found:
            if (marks := strays[slice(z, z + 1), *tile.cells][0]).any():
                scores = without(scores, classes, tile.filled_up(marks, 0) > 0)
        return scores

    def scored(self, z: int, tiles: list[Tile]) -> list[ScoredTile]:
        return [(tile, self.scores(z, tile)) for tile in tiles]

    def spacing(self, zoom: tuple[float, float] | None) -> float:
        """The distance between the slices in the training images' pixels, or 0 if it is unknown."""
        return (self._spacing() or 0) * math.sqrt(math.prod(zoom or [1]))

    def alone(self, z: int, tile: Tile) -> Alone:
        batch, place = self._places[tile]
        return self._slots(z, batch).get(lambda: self._scored(z, self._batches[batch]))[place]

    def verdicts(self) -> Verdicts:
        """Of the whole volume, before it is cleaned."""
        grid, depth = grid_shape(self.tiles[0].working), len(self._indices)

        def of_slice(z: int) -> np.ndarray:
            missing = np.zeros(grid, bool)

            def scored() -> Iterator[ScoredTile]:
                for tile in self.tiles:
                    yield tile, self._uncleaned(z, tile)
                    if (marks := self.alone(z, tile).missing) is not None:
                        missing[tile.cells] = marks[*map(slice, grid_shape(tile.inside))]

            classes, leads = np.concatenate([*map(verdicts_of, blend(scored()))], axis=1)
            return np.array([np.where(missing, -1, classes), leads])

        slices = map_in_threads(of_slice, range(depth), self._workers)
        return Verdicts((depth, *grid), track(slices, "whole volume", depth))

    def _find_strays(self) -> list[tuple[tuple[int, ...], Packed]]:
        if not self._depth.cleanings:
            return []
        verdicts, found, removed, cells = self.verdicts(), [], list[int](), 0
        for cleaning in self._depth.cleanings:
            parts = Parts(verdicts, cleaning.classes)
            is_stray, areas = parts.are_strays(cleaning.share), parts.numbers.areas
            found.append((cleaning.classes, parts.around(is_stray)))
            removed, cells = [*removed, *areas[is_stray]], cells + areas[1:].sum()
        if removed and self._name:
            log.warning(
                f"{self._name}: cleaning removes {counted(len(removed), 'stray part')}, or "
                f"{sum(removed) / cells:.0%} of the cleaned classes. To keep such parts, use "
                "--keep-strays, or `model.keeping_strays()`."
            )
        return found

    def _uncleaned(self, z: int, tile: Tile) -> np.ndarray:
        later, earlier = (self.alone(at, tile).testimony for at in neighbours_of(z, len(self)))
        return with_testimony(self.alone(z, tile).scores, later + earlier)

    def _scored(self, z: int, tiles: list[Tile]) -> list[Alone]:
        image, alone = self._read(self._indices[z]), []
        is_near, grid = self._depth.reaches(self.spacing(image.zoom)), image.missing
        grid = None if grid is None else resize_labels(grid, grid_shape(tiles[0].working))
        for tile, scores in self._score(image, tiles):
            testimony = self._depth.testimony(scores) * is_near
            missing = None if grid is None else tile.filled_up(grid[tile.cells], 1) > 0
            if missing is not None:
                testimony[missing] = 0
            alone.append(Alone(scores, missing, testimony))
        return alone
