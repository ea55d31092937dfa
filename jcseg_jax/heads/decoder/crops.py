"""Draws the crops and points that the head trains on.

A pixel's chance grows with its class's weight, so the loss itself needs no class weights.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.features.tiles import GRID_STEP, UNIT, Shape
from jcseg_jax.heads.decoder.network import Framing, patches_at
from jcseg_jax.heads.head import LabelledTile, TrainingSet
from jcseg_jax.runtime.devices import round_up

CROP_SIDE = 160
CROPS_PER_STEP = 12
POINTS_PER_CROP = 160
# The share of each map's channels that a crop loses, and of the scene's summary.
_DROPOUT, _SUMMARY_DROPOUT = (0, 0, 0.05, 0.1, 0.25), 0.5
_CELLS_PER_UNIT = UNIT // GRID_STEP


class CropSource(NamedTuple):
    maps: FeatureMaps  # standardised
    framing: Framing
    labels: np.ndarray  # on the tile's grid


class Crops(NamedTuple):
    """With a leading batch axis, once stacked."""

    maps: FeatureMaps  # the coarse maps cropped, and the fine ones as patches
    framing: Framing
    points: Any  # (points, 2), in the crop's finest map
    labels: Any  # (points,)
    weight: Any


def class_weights(pixels: np.ndarray) -> np.ndarray:
    """Each class's share of the pixels to the power -1/2; an average pixel weighs 1."""
    shares = pixels / pixels.sum()
    weights = np.where(pixels > 0, np.maximum(shares, 1e-12) ** -0.5, 0)
    return (weights / (weights @ shares)).astype(np.float32)


class CropSampler:
    """This host's crops for each step. An image's `factors` say how often it is drawn, if not 1.

    Images are dealt into groups, and each place in the batch draws from one group. A group lies
    on one host, so one, two and four hosts draw the same crops without exchanging any.
    """

    def __init__(
        self,
        data: TrainingSet,
        load: Callable[[LabelledTile, int], CropSource],
        factors: dict[int, float],
    ) -> None:
        devices, self._load, self._seed = data.devices, load, data.plan.seed
        self._views = [(tile, view) for tile in data.all_tiles for view in range(data.views)]
        tiles = [tile for tile, _ in self._views]
        self.weights = class_weights(data.pixels)
        self._masses = np.array([tile.counts * self.weights * tile.emphasis for tile in tiles])
        groups = math.lcm(devices.hosts, min(4, 1 << (data.images.bit_length() - 1)))
        in_group = np.array([tile.image for tile in tiles]) % groups == np.arange(groups)[:, None]
        often = np.array([factors.get(tile.image, 1) for tile in tiles])
        self._chances = in_group * often * self._masses.sum(axis=1)
        totals = devices.total(self._chances.sum(axis=1))
        self._group_weights = totals / totals.mean()
        self.places = range(devices.host, round_up(CROPS_PER_STEP, groups), devices.hosts)
        shape = devices.gather(np.array([tile.tile.shape for tile in tiles])).min(axis=0)
        self._sides = tuple((np.minimum(shape, CROP_SIDE) // UNIT).tolist())

    def batch(self, step: int) -> Crops:
        crops = [self._crop(step, place) for place in self.places]
        return jax.tree.map(lambda *parts: np.stack(parts), *crops)

    def _crop(self, step: int, place: int) -> Crops:
        """From a group without labels, it weighs nothing."""
        # Seeded by the step, so that a resumed run draws what an unbroken one would.
        random, sides = np.random.default_rng([self._seed, step, place]), self._sides
        group = place % len(self._chances)
        usable = bool(self._chances[group].any())
        index = _choose(random, self._chances[group]) if usable else 0
        maps, framing, labels = self._load(*self._views[index])
        label = _choose(random, self._masses[index]) if usable else -1
        corner = _corner(labels, label, sides, random.random(3))
        rows, columns = _window(corner, sides, _CELLS_PER_UNIT)
        labels = labels[rows.start : rows.stop - 1, columns.start : columns.stop - 1]
        points = _points(labels, self.weights, random.random())

        codes = patches_at(maps.codes, points + np.array([[rows.start, columns.start]]))
        for level, stride in zip(maps.codes[2:], STRIDES[2:], strict=True):
            codes.append(level[_window(corner, sides, UNIT // stride)])
        rates = np.repeat(_DROPOUT, [level.shape[-1] for level in codes])
        summary = _drop(random, framing.summary, np.full(len(framing.summary), _SUMMARY_DROPOUT))
        return Crops(
            FeatureMaps(tuple(codes), _drop(random, maps.ranges, rates)),
            Framing(summary, framing.heights[_window(corner, sides, 1)[0]]),
            points.astype(np.int32),
            labels[*points.T].astype(np.int32),
            np.float32(self._group_weights[group]),
        )


def _choose(random: np.random.Generator, chances: np.ndarray) -> int:
    running = np.cumsum(chances, dtype=np.float64)
    return int(np.searchsorted(running, random.random() * running[-1], side="right"))


def _corner(labels: np.ndarray, label: int, sides: Shape, luck: np.ndarray) -> Shape:
    """In units: of a crop that holds a random cell of `label`, at a random place."""
    cells = np.flatnonzero(labels == label)
    cell = np.unravel_index(cells[int(luck[0] * len(cells))] if len(cells) else 0, labels.shape)
    corner = np.array(cell) // _CELLS_PER_UNIT - (luck[1:] * sides).astype(int)
    top, left = corner.clip(0, np.array(labels.shape) // _CELLS_PER_UNIT - sides).tolist()
    return top, left


def _points(labels: np.ndarray, weights: np.ndarray, luck: float) -> np.ndarray:
    """(points, 2) cells, evenly spaced in the weight of their labels."""
    running = np.append(weights, 0).take(labels).cumsum()
    shares = (np.arange(1, POINTS_PER_CROP + 1) - luck) / POINTS_PER_CROP
    return np.column_stack(np.divmod(running.searchsorted(shares * running[-1]), labels.shape[1]))


def _window(corner: Shape, sides: Shape, factor: int) -> tuple[slice, ...]:
    pairs = zip(corner, sides, strict=True)
    return tuple(slice(first * factor, (first + side) * factor + 1) for first, side in pairs)


def _drop(random: np.random.Generator, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return values * ((random.random(len(rates)) >= rates) / (1 - rates)).astype(np.float32)
