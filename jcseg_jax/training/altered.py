"""Altered tiles that the decoder learns beside the plain ones, where objects are numbered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcseg_jax.data.rendering import Rendering
from jcseg_jax.objects.alterations import patchwork
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.pixels.tiling import ImageTile, by_image, encode_views
from jcseg_jax.training.splitting import is_whole_census

# They take this many pixels through the backbone, or this share of the plain tiles' if it is more.
_PIXELS, _SHARE, _MOST_FOR_AN_IMAGE = 10e6, 0.3, 3
_WEIGHT = 0.6  # of all altered tiles, as a share of the plain ones'


@dataclass(frozen=True, eq=False, kw_only=True)
class AlteredTile(ImageTile):
    """It keeps its image's number, and so is held out with it."""

    plain: ImageTile
    seed: int
    content: str  # a digest of its pixels

    def pixels(self, picture: Rendering) -> np.ndarray:
        return _patchwork(self.plain, picture, self.seed)[0]

    @cached_property
    def maps_key(self) -> str:
        return digest(self.content, self.tiler.encoder.key)


def _patchwork(plain: ImageTile, picture: Rendering, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return patchwork(plain.pixels(picture), plain.grid_labels(), np.random.default_rng(seed))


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

    def alter(draw: tuple[ImageTile, int]) -> AlteredTile:
        (plain, seed), emphasis = draw, float(_WEIGHT * count / (rate * images))
        canvas, labels = _patchwork(plain, plain.picture(), seed)
        place = plain.tiler, plain.checked, plain.tile
        tile = AlteredTile(
            *place, emphasis=emphasis, plain=plain, seed=seed, content=digest(canvas)
        )
        return tile.with_grid(labels)

    encode_views(altered := list(map_tracked(alter, draws, "altered tiles")), views, "altered maps")
    return altered
