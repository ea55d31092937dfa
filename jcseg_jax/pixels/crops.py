"""Draws the crops and points that the head trains on.

A pixel's chance grows with its class's weight, so the loss itself needs no class weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jcseg_jax.features.pyramid import STRIDES, Pyramid
from jcseg_jax.features.tiles import GRID_STEP, UNIT, Shape
from jcseg_jax.pixels.head import Scene, patches_at

CROP_SIDE = 160
CROPS_PER_STEP = 12
POINTS_PER_CROP = 160
# The share of each map's channels that a crop loses, and of the scene's summary.
DROPOUT = (0, 0, 0.05, 0.1, 0.25)
_SUMMARY_DROPOUT = 0.5
_CELLS_PER_UNIT = UNIT // GRID_STEP


class LabelledTile(NamedTuple):
    pyramid: Pyramid  # standardised
    scene: Scene
    labels: np.ndarray  # on the tile's grid


class Crops(NamedTuple):
    """With a leading batch axis, once stacked."""

    pyramid: Pyramid  # the coarse maps cropped, and the fine ones as patches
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
    load: Callable[[int], LabelledTile]
    masses: np.ndarray  # (tiles, classes): the weight of each class's pixels in each tile
    weights: np.ndarray  # (classes,)
    shape: Shape  # of a crop
    dropout: Sequence[float] = DROPOUT

    def draw(self, random: np.random.Generator, chances: np.ndarray, weight: float) -> Crops:
        """One crop, from a tile drawn by `chances`. Where those are all zero, it weighs nothing."""
        index = _choose(random, chances) if chances.any() else 0
        pyramid, scene, labels = self.load(index)
        sides = np.array(self.shape) // UNIT
        corner, crop = np.zeros(2, int), np.zeros((1, 1), int)
        if chances.any():
            cell = random.choice(np.flatnonzero(labels == _choose(random, self.masses[index])))
            unit = np.array(divmod(cell, labels.shape[1])) // _CELLS_PER_UNIT
            last = np.array(labels.shape) // _CELLS_PER_UNIT - sides
            corner = (unit - random.integers(sides)).clip(0, last)
            crop = labels[_window(corner, sides, _CELLS_PER_UNIT, 0)]
        running = np.cumsum(np.append(self.weights, 0)[crop.ravel()])
        marks = (np.arange(POINTS_PER_CROP) + random.uniform(1e-6, 1)) / POINTS_PER_CROP
        drawn = np.searchsorted(running, marks * running[-1]).clip(max=crop.size - 1)
        points = np.stack(np.divmod(drawn, crop.shape[1]), axis=1).astype(np.int32)

        codes = patches_at(pyramid.codes, points + corner * _CELLS_PER_UNIT)
        for level, stride in zip(pyramid.codes[2:], STRIDES[2:], strict=True):
            codes.append(level[_window(corner, sides, UNIT // stride, 1)])
        rates = np.repeat(self.dropout, [level.shape[-1] for level in codes])
        summary = _drop(random, scene.summary, np.full(len(scene.summary), _SUMMARY_DROPOUT))
        return Crops(
            Pyramid(tuple(codes), _drop(random, pyramid.ranges, rates)),
            Scene(summary, scene.heights[_window(corner, sides, 1, 1)[0]]),
            points,
            crop.ravel()[drawn].astype(np.int32),
            np.float32(weight * chances.any()),
        )


def stack(crops: Sequence[Crops]) -> Crops:
    return jax.tree.map(lambda *parts: np.stack(parts), *crops)


def _choose(random: np.random.Generator, chances: np.ndarray) -> int:
    running = np.cumsum(chances, dtype=np.float64)
    return int(np.searchsorted(running, random.random() * running[-1], side="right"))


def _window(corner: np.ndarray, sides: np.ndarray, factor: int, more: int) -> tuple[slice, ...]:
    pairs = zip(corner * factor, (corner + sides) * factor + more, strict=True)
    return tuple(slice(first, end) for first, end in pairs)


def _drop(random: np.random.Generator, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return values * ((random.random(len(rates)) >= rates) / (1 - rates)).astype(np.float32)
