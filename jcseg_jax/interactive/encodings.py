"""The images' feature maps, as far as they fit in memory."""

import threading
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import jax
import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.stores import room_for_maps
from jcseg_jax.features.tiles import FLIPS, Resolution, Tile, canvas_of
from jcseg_jax.interactive.images import Images
from jcseg_jax.model.pixel_scorer import workers_for
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.pixels.scale import resolution_without_labels
from jcseg_jax.training.run import backbone_for

Encoded = dict[Tile, FeatureMaps]  # row by row


class Encodings:
    """Encodes images in the background, and keeps the latest ones that fit in memory."""

    def __init__(self, images: Images, config: Config) -> None:
        self.cache = config.cache_root
        self.resolution: Resolution | None = None  # until an image is encoded
        self._images, self._config = images, config
        self._entries: OrderedDict[tuple[int, int], Future[Encoded]] = OrderedDict()
        self._worker, self._lock = ThreadPoolExecutor(1, "jcseg-encoder"), threading.Lock()

    def request(self, index: int, view: int = 0) -> Future[Encoded]:
        """`view` is a place in `FLIPS`. What has failed is tried again."""
        with self._lock:
            entry = self._entries.get((index, view))
            if entry is None or (entry.done() and entry.exception()):
                entry = self._entries[index, view] = self._worker.submit(self._encode, index, view)
            self._entries.move_to_end((index, view))
            return entry

    def in_memory(self) -> list[int]:
        with self._lock:
            return [at for (at, view), entry in self._entries.items() if not view and _size(entry)]

    @property
    def has_encoder(self) -> bool:
        return "encoder" in vars(self)

    @cached_property
    def encoder(self) -> Encoder:
        """The worker is the first to ask, as it may have to be downloaded."""
        return Encoder(backbone_for(self._config))

    def _encode(self, index: int, view: int) -> Encoded:
        picture = self._images.read(index)
        self.resolution = self.resolution or resolution_without_labels(
            self._config, self._images.sampled_shapes() or [picture.shape]
        )
        tiles, encoder = self.resolution.tiles(picture.extent), self.encoder

        def encode(tile: Tile) -> FeatureMaps:
            return encoder.encode([np.flip(canvas_of(picture, tile), FLIPS[view])])[0]

        with keeping_compilations(self.cache):
            maps = list(map_in_threads(encode, tiles, workers_for(len(tiles))))
        room = room_for_maps(self._config.memory_gb) - _bytes(maps)
        with self._lock:
            for key, entry in reversed([*self._entries.items()]):
                room -= (size := _size(entry))
                if size and room < 0:
                    del self._entries[key]
        return dict(zip(tiles, maps, strict=True))


def _size(entry: Future[Encoded]) -> int:
    return _bytes([*entry.result().values()]) if entry.done() and not entry.exception() else 0


def _bytes(maps: list[FeatureMaps]) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(maps))
