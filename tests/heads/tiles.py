"""Tiles whose maps are generated, and stay in memory."""

from dataclasses import dataclass

import numpy as np

from jcseg_jax.config.recipes import RECIPES
from jcseg_jax.data.classes import count_classes
from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.features.tiles import FLIPS, Tile, grid_shape
from jcseg_jax.heads.head import Plan, TrainingSet

SHAPE, CHANNELS = (32, 64), 4
CLASSES, UNLABELLED = 4, 2


@dataclass(frozen=True, eq=False)
class GeneratedTile:
    image: int
    plain: FeatureMaps
    labels: np.ndarray
    emphasis: float = 1
    rims = None

    @property
    def tile(self):
        return Tile(0, 0, self.plain.canvas, self.plain.canvas)

    @property
    def counts(self):
        return count_classes(self.labels, CLASSES)

    def maps(self, view=0):
        codes = tuple(np.flip(level, FLIPS[view]) for level in self.plain.codes)
        return self.plain._replace(codes=codes, bands=np.flip(self.plain.bands, FLIPS[view]))

    def grid_labels(self):
        return self.labels


def tile_of(seed, classes=(0, 1, 3), labelled=0.5):
    """Blocks of classes. In each map, a class raises its own channel above the noise."""
    random = np.random.default_rng(seed)
    blocks = random.choice(classes, (SHAPE[0] // 16, SHAPE[1] // 16))
    truth = np.pad(blocks.repeat(16, 0).repeat(16, 1), (0, 1), "edge")
    codes = []
    for stride in STRIDES:
        signal = np.eye(CHANNELS)[truth[::stride, ::stride]]
        codes.append((150 * signal + random.integers(100, size=signal.shape)).astype(np.uint8))
    ranges = np.float32([[0.02], [-1]]).repeat(CHANNELS * len(STRIDES), axis=1)
    labels = np.where(random.random(grid_shape(SHAPE)) < labelled, truth[:-1:2, :-1:2], -1)
    maps = FeatureMaps(tuple(codes), ranges, (truth[::2, ::2, None] / CLASSES).astype(np.float16))
    return GeneratedTile(seed, maps, labels.astype(np.int16))


TILES = [tile_of(seed) for seed in range(6)]
NEW = tile_of(100, labelled=1)


def training_set(tiles=TILES, **fields):
    return TrainingSet(
        tiles, **{"has_bands": True, "plan": Plan(80, recipe=RECIPES["default"])} | fields
    )


def scores_of(head, tile=NEW):
    return head.scores(tile.plain, tile.tile.heights)


def accuracy(head, tile):
    return np.mean((scores_of(head, tile).argmax(axis=2) == tile.labels)[tile.labels >= 0])
