"""Chooses the working scale: from a likely one, step by step while cross-validation agrees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image

from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.encoder import Encoder, batch_size
from jcseg_jax.features.probe import (
    LAYOUT_CELLS,
    SCENE_GAIN,
    features_at,
    held_out_hits,
    layout_gain,
    layout_of,
)
from jcseg_jax.features.tiles import UNIT, Resolution, Shape, Tile, cut
from jcseg_jax.heads.decoder.crops import class_weights
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.known import SPARSE_SHARE
from jcseg_jax.training.run import Run

_SMALLEST_SIDE, _LARGEST_SCALE = 128, 2.5
# The search starts from small images enlarged by half, and from scenes of at most this side.
_SMALL_SIDE, _ENLARGED, _SCENE_SIDE = 512, 1.5, 640
_STEP = 1.5
_SAMPLE_IMAGES, _SAMPLE_PIXELS, _FEWEST_SAMPLED = 64, 150e6, 4
_WINDOWS, _WINDOW_SIDE, _POINTS_PER_WINDOW = 64, 256, 160
# A step must be better by this many standard errors, after the price of its time.
_EVIDENCE = 2.0
# Above this working side, a smaller scale needs no evidence, and may lose this much accuracy.
_COSTLY_SIDE, _TOLERATED = 1400, 0.005
# In accuracy: for 100 million working pixels in the training set, and at most.
_PRICE, _HIGHEST_PRICE = 0.003, 0.02


def choose_resolution(
    run: Run, encoder: Encoder, examples: Sequence[CheckedExample]
) -> tuple[Resolution, bool]:
    """The resolution, and whether the images are scenes: framed alike, whatever their size."""
    search, config = _Search(run, encoder, examples), run.config
    own = [digest(one.digest, one.pixels) for one in examples]
    settings = config.pixels.scale, config.features.size, config.features.zoom, config.seed
    key = digest(run.devices.gather_texts(own), settings, encoder.key)
    found = run.fetch_jointly("resolutions", key, search.choose)
    scenes, fitted = bool(found["scenes"]), bool(found["fitted"])
    return search.resolution(float(found["scale"]), fitted).tiled_for(search.shapes), scenes


@dataclass(frozen=True, eq=False)
class _Search:
    run: Run
    encoder: Encoder
    examples: Sequence[CheckedExample]

    def choose(self) -> Arrays:
        features, scale = self.run.config.features, self.run.config.pixels.scale
        # One scale for all sizes is asked for where an image is more ground, not a finer view.
        # A tag speaks of the whole picture, so images with nothing else are taken for scenes.
        scenes = scale is None and (
            not len(self._sample) or layout_gain(self._layouts()) > SCENE_GAIN
        )
        scale = features.size / self.side if features.size else scale or features.zoom
        return {
            "scale": np.array(scale or self._walk(scenes)),
            "scenes": np.array(scenes),
            "fitted": np.array(scenes or bool(features.size)),
        }

    def resolution(self, scale: float, fitted: bool) -> Resolution:
        if not fitted:
            return Resolution(scale=scale)
        size = self.run.config.features.size or UNIT * max(1, round(scale * self.side / UNIT))
        return Resolution(size=size)

    @cached_property
    def shapes(self) -> list[Shape]:
        return [
            (h, w)
            for h, w in self.run.devices.gather_images(
                np.array([one.shape for one in self.examples])
            ).tolist()
        ]

    @cached_property
    def side(self) -> float:
        return float(np.median(np.sqrt(np.prod(self.shapes, axis=1))))

    @cached_property
    def _pixels(self) -> np.ndarray:
        return self.run.devices.gather_images(np.array([one.pixels for one in self.examples]))

    @cached_property
    def _sample(self) -> np.ndarray:
        """The numbers of the images to look at, among all hosts'."""
        labelled = np.flatnonzero(self._pixels.any(axis=1))
        count = int(np.clip(_SAMPLE_PIXELS / self.side**2, _FEWEST_SAMPLED, _SAMPLE_IMAGES))
        count = min(count, len(labelled))
        return labelled[np.arange(count) * len(labelled) // max(count, 1)]

    @cached_property
    def _own(self) -> list[CheckedExample]:
        return [one for one in self.examples if one.number in self._sample]

    def _layouts(self) -> np.ndarray:
        """(images, cells, classes): each class's share of each image, by place."""
        classes = self._pixels.shape[1]
        found = map_in_threads(lambda one: layout_of(_mask(one), classes), self._own)
        shares = np.reshape([*found], (-1, LAYOUT_CELLS**2, classes))
        numbers = np.array([one.number for one in self._own], int)
        return self.run.devices.gather_in_order(shares, numbers)

    def _walk(self, scenes: bool) -> float:
        scale = _ENLARGED if self.side <= _SMALL_SIDE else 1.0
        scale = min(scale, _SCENE_SIDE / self.side) if scenes else scale
        start = scale = max(scale, _SMALLEST_SIDE / self.side)
        area = sum(math.prod(self.shapes[number]) for number in self._sample)
        if len(self._sample) < _FEWEST_SAMPLED and self._pixels.sum() <= SPARSE_SHARE * area:
            # A few strokes, or none, cannot tell one scale from another.
            return min(scale, _COSTLY_SIDE / self.side)
        for step in (1 / _STEP, _STEP):
            while (
                scale * step * self.side >= _SMALLEST_SIDE
                and (step < 1 or scale * step <= _LARGEST_SCALE)
                and self._is_better(scale * step, scale, scenes)
            ):
                scale *= step
            if scale != start:
                break
        return scale

    def _is_better(self, other: float, current: float, scenes: bool) -> bool:
        """By a linear probe, on the same points at both scales."""
        resolutions = [self.resolution(scale, scenes) for scale in (other, current)]
        areas = [sum(math.prod(r.working_shape(s)) for s in self.shapes) for r in resolutions]
        price = np.clip(_PRICE * (areas[0] - areas[1]) / 1e8, -_HIGHEST_PRICE, _HIGHEST_PRICE)
        evidence = _EVIDENCE
        if other < current and current * self.side > _COSTLY_SIDE:
            evidence, price = 0, min(price, -_TOLERATED)
        weights = np.append(class_weights(self._pixels.sum(axis=0)), 0)
        # Most steps fail, and a third of the images is enough to show it.
        first = self._sample[:: 3 if len(self._sample) >= 3 * _FEWEST_SAMPLED else 1]
        parts: list[np.ndarray] = []
        for numbers in filter(len, (first, np.setdiff1d(self._sample, first))):
            own = [one for one in self._own if one.number in numbers]
            found = map_in_threads(lambda one: self._points(one, resolutions, weights), own)
            parts += [part for one in track(found, f"scale {other:.3g}", len(own)) for part in one]
            gain, error = self.run.devices.of_first_host(self._gain(parts))
            log.debug(f"Scale {other:.3g} gains {gain:.4f} ({error:.4f}) at {price:.4f}.")
            if gain <= price:
                return False
        return bool(gain - price > evidence * error)

    def _gain(self, parts: list[np.ndarray]) -> np.ndarray:
        """The first scale's gain in accuracy over all hosts' windows, and its standard error."""
        devices = self.run.devices
        width = int(devices.gather(np.array([parts[0].shape[1] if parts else 0])).max())
        rows = np.concatenate([np.zeros((0, width), np.float32), *parts])
        rows = devices.gather_in_order(rows, rows[:, 0])
        groups, labels = rows[:, 0].astype(int), rows[:, 1].astype(int)
        if len(np.unique(groups)) < 2:
            return np.array([-1.0, 0.0])
        hits = [held_out_hits(own, labels, groups) for own in np.split(rows[:, 2:], 2, axis=1)]
        gains = (hits[0].astype(float) - hits[1]).reshape(-1, _POINTS_PER_WINDOW).mean(axis=1)
        return np.array([gains.mean(), gains.std(ddof=1) / np.sqrt(len(gains))])

    def _points(
        self,
        checked: CheckedExample,
        resolutions: list[Resolution],
        weights: np.ndarray,
    ) -> list[np.ndarray]:
        """For each of an image's windows, rows of: group, label, and features at both scales."""
        random = np.random.default_rng([self.run.config.seed, checked.number])
        picture, labels = Image.fromarray(checked.example.read_image()), _mask(checked)
        workings = np.array([one.working_shape(checked.shape) for one in resolutions])
        # Points keep clear of the window's edge at the larger scale, where they can.
        reach = np.ceil(0.375 * _WINDOW_SIDE * np.array(checked.shape) / workings.max(axis=0))
        fitting = math.ceil(math.prod(checked.shape) / np.prod(2 * reach))
        count, parts = min(math.ceil(_WINDOWS / len(self._sample)), fitting), []
        for centre in _draw(random, labels, weights, count):
            first = np.maximum(centre - reach, 0).astype(int)
            part = labels[
                first[0] : int(centre[0] + reach[0]), first[1] : int(centre[1] + reach[1])
            ]
            points = first + _draw(random, part, weights, _POINTS_PER_WINDOW)
            columns = []
            for working in workings:
                factors = working / checked.shape
                corner = np.round(centre * factors - _WINDOW_SIDE / 2).astype(int)
                top, left = corner.clip(0, np.maximum(working - _WINDOW_SIDE, 0)).tolist()
                tile = Tile(top, left, (_WINDOW_SIDE, _WINDOW_SIDE), (working[0], working[1]))
                (maps,) = self.encoder.encode([cut(picture, tile)], batch_size())
                columns.append(features_at(maps, (points + 0.5) * factors - 0.5 - [top, left]))
            # A lone image is held out from itself, by quarters.
            quarter = (2 * centre // checked.shape) @ [2, 1]
            group = np.full(len(points), checked.number if len(self._sample) > 1 else quarter)
            parts.append(np.column_stack([group, labels[*points.T], *columns]).astype(np.float32))
        return parts


def _mask(checked: CheckedExample) -> np.ndarray:
    labels = checked.labels()
    assert labels is not None
    return labels


def _draw(
    random: np.random.Generator, labels: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """(count, 2) labelled pixels, with chances by their classes' weights."""
    by_row = np.array([weights[row].sum() for row in labels])
    rows = random.choice(len(labels), count, p=by_row / by_row.sum())
    running = np.cumsum(weights[labels[rows]], axis=1)
    marks = (1 - random.random((count, 1))) * running[:, -1:]
    return np.stack([rows, (running < marks).sum(axis=1)], axis=1)
