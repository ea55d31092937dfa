"""Draws the crops and points that the head trains on.

A pixel's chance grows with its class's weight, so the loss itself needs no class weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.features.tiles import GRID_STEP, UNIT, Shape
from jcseg_jax.heads.decoder.network import Scene, patches_at
from jcseg_jax.runtime.kernels import njit

CROP_SIDE = 160
CROPS_PER_STEP = 12
POINTS_PER_CROP = 160
# The share of each map's channels that a crop loses, and of the scene's summary.
DROPOUT = (0, 0, 0.05, 0.1, 0.25)
_SUMMARY_DROPOUT = 0.5
_CELLS_PER_UNIT = UNIT // GRID_STEP


class CropSource(NamedTuple):
    maps: FeatureMaps  # standardised
    scene: Scene
    labels: np.ndarray  # on the tile's grid


class Crops(NamedTuple):
    """With a leading batch axis, once stacked."""

    maps: FeatureMaps  # the coarse maps cropped, and the fine ones as patches
    scene: Scene
    points: Any  # (points, 2), in the crop's finest map
    labels: Any  # (points,)
    weight: Any


def class_weights(pixels: np.ndarray) -> np.ndarray:
    """Each class's share of the pixels to the power -1/2; an average pixel weighs 1."""
    shares = pixels / pixels.sum()
    weights = np.where(pixels > 0, np.maximum(shares, 1e-12) ** -0.5, 0)
    return (weights / (weights @ shares)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class CropSampler:
    load: Callable[[int], CropSource]
    masses: np.ndarray  # (tiles, classes): the weight of each class's pixels in each tile
    weights: np.ndarray  # (classes,)
    shape: Shape  # of a crop
    dropout: Sequence[float] = DROPOUT

    def draw(self, random: np.random.Generator, chances: np.ndarray, weight: float) -> Crops:
        """One crop, from a tile drawn by `chances`. Where those are all zero, it weighs nothing."""
        usable = bool(chances.any())
        index = _choose(random, chances) if usable else 0
        maps, scene, labels = self.load(index)
        sides = self.shape[0] // UNIT, self.shape[1] // UNIT
        label = _choose(random, self.masses[index]) if usable else -1
        # One kind of array, so one compilation.
        labels = np.ascontiguousarray(labels).view()
        labels.flags.writeable = False
        corner, points, found = _place(labels, label, sides, self.weights, random.random(4))

        codes = patches_at(maps.codes, points + np.array([corner], np.int32) * _CELLS_PER_UNIT)
        for level, stride in zip(maps.codes[2:], STRIDES[2:], strict=True):
            codes.append(level[_window(corner, sides, UNIT // stride)])
        rates = np.repeat(self.dropout, [level.shape[-1] for level in codes])
        summary = _drop(random, scene.summary, np.full(len(scene.summary), _SUMMARY_DROPOUT))
        return Crops(
            FeatureMaps(tuple(codes), _drop(random, maps.ranges, rates)),
            Scene(summary, scene.heights[_window(corner, sides, 1)[0]]),
            points,
            found,
            np.float32(weight * usable),
        )


def stack(crops: Sequence[Crops]) -> Crops:
    return jax.tree.map(lambda *parts: np.stack(parts), *crops)


def _choose(random: np.random.Generator, chances: np.ndarray) -> int:
    running = np.cumsum(chances, dtype=np.float64)
    return int(np.searchsorted(running, random.random() * running[-1], side="right"))


@njit()
def _place(
    labels: np.ndarray, label: int, sides: Shape, weights: np.ndarray, luck: np.ndarray
) -> tuple[Shape, np.ndarray, np.ndarray]:
    """A crop around a random cell of `label`: its corner in units, its points and their labels."""
    in_row = np.zeros(len(labels), np.int64)
    for y in range(len(labels)):
        for own in labels[y]:
            in_row[y] += own == label
    row, column, skipped = 0, -1, int(luck[0] * in_row.sum())
    while row + 1 < len(labels) and skipped >= in_row[row]:
        row, skipped = row + 1, skipped - in_row[row]
    while column + 1 < labels.shape[1] and skipped >= 0:
        column += 1
        skipped -= labels[row, column] == label
    top = row // _CELLS_PER_UNIT - int(luck[1] * sides[0])
    left = column // _CELLS_PER_UNIT - int(luck[2] * sides[1])
    top = max(0, min(top, labels.shape[0] // _CELLS_PER_UNIT - sides[0]))
    left = max(0, min(left, labels.shape[1] // _CELLS_PER_UNIT - sides[1]))

    crop = labels[top * _CELLS_PER_UNIT :, left * _CELLS_PER_UNIT :]
    height, width = sides[0] * _CELLS_PER_UNIT, sides[1] * _CELLS_PER_UNIT
    running, total = np.empty(height * width), 0.0
    for y in range(height):
        for x in range(width):
            total += weights[crop[y, x]] if crop[y, x] >= 0 else 0
            running[y * width + x] = total
    points, found = np.empty((POINTS_PER_CROP, 2), np.int32), np.empty(POINTS_PER_CROP, np.int32)
    cell = 0
    for n in range(POINTS_PER_CROP):
        # Evenly spaced in the cells' weight.
        while running[cell] < (n + 1 - luck[3]) / POINTS_PER_CROP * total:
            cell += 1
        y, x = divmod(cell, width)
        points[n, 0], points[n, 1], found[n] = y, x, crop[y, x]
    return (top, left), points, found


def _window(corner: Shape, sides: Shape, factor: int) -> tuple[slice, ...]:
    pairs = zip(corner, sides, strict=True)
    return tuple(slice(first * factor, (first + side) * factor + 1) for first, side in pairs)


def _drop(random: np.random.Generator, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return values * ((random.random(len(rates)) >= rates) / (1 - rates)).astype(np.float32)
