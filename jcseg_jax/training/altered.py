"""Altered tiles that the decoder learns beside the plain ones, where objects are numbered."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from jcseg_jax.data.classes import count_classes
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.stores import DiskStore
from jcseg_jax.features.tiles import FLIPS, canvas_of, grid_shape
from jcseg_jax.objects.alterations import patchwork
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.pixels.tiling import ImageTile, by_image
from jcseg_jax.training.splitting import is_whole_census

# They take this many pixels through the backbone, or this share of the plain tiles' if it is more.
_PIXELS, _SHARE, _MOST_FOR_AN_IMAGE = 10e6, 0.3, 3
_WEIGHT = 0.6  # of all altered tiles, as a share of the plain ones'


class AlteredTile:
    """A `LabelledTile`. It keeps its image's number, and so is held out with it."""

    rims = None

    def __init__(self, plain: ImageTile, seed: int, emphasis: float) -> None:
        self.plain, self.seed, self.emphasis = plain, seed, emphasis
        self.checked, self.image, self.tile = plain.checked, plain.image, plain.tile
        canvas, labels = self._patchwork()
        self.maps_key = digest(canvas, plain.tiler.encoder.key)
        self.packed_labels = zlib.compress(labels.data, 1)
        self.counts = count_classes(labels, len(plain.tags))

    def grid_labels(self) -> np.ndarray:
        labels = np.frombuffer(zlib.decompress(self.packed_labels), np.int16)
        return labels.reshape(grid_shape(self.tile.shape))

    def maps(self, view: int = 0) -> FeatureMaps:
        def encode() -> FeatureMaps:
            canvas = np.flip(self._patchwork()[0], FLIPS[view])
            return self.plain.tiler.encoder.encode([canvas])[0]

        return DiskStore(self.plain.cache).fetch(digest(self.maps_key, view), encode)

    def _patchwork(self) -> tuple[np.ndarray, np.ndarray]:
        canvas = canvas_of(self.plain.picture(), self.tile)
        return patchwork(canvas, self.plain.grid_labels(), np.random.default_rng(self.seed))


def altered_tiles(tiles: Sequence[ImageTile], views: int, devices: Devices) -> list[AlteredTile]:
    """With their maps in the cache. There are none unless the masks number all objects."""
    groups, pixels = by_image(tiles), sum(math.prod(tile.tile.shape) for tile in tiles)
    images, count, pixels = devices.total(np.array([len(groups), len(tiles), pixels]))
    rate = min(count * max(_PIXELS / pixels, _SHARE) / images, _MOST_FOR_AN_IMAGE)
    draws = list[tuple[ImageTile, int]]()
    for group in groups:
        image, usable = group[0].checked, [tile for tile in group if np.all(tile.counts)]
        copies = int(rate * (image.number + 1)) - int(rate * image.number)
        if (
            copies
            and usable
            and (true := image.objects()) is not None
            and is_whole_census(image, true)
        ):
            random = np.random.default_rng(int(image.digest[:16], 16))
            choices = random.integers([len(usable), 2**32], size=(copies, 2)).tolist()
            draws += [(usable[index], seed) for index, seed in choices]
    if not draws:
        return []

    def encoded(draw: tuple[ImageTile, int]) -> AlteredTile:
        tile = AlteredTile(*draw, emphasis=float(_WEIGHT * count / (rate * images)))
        for view in range(views):
            tile.maps(view)
        return tile

    return list(map_tracked(encoded, draws, "altered maps"))
