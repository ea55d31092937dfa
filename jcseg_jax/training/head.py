"""Trains the pixel head on all devices and hosts, with checkpoints to resume from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.pixels import crops, learning
from jcseg_jax.pixels.crops import (
    CROPS_PER_STEP,
    DROPOUT,
    Crops,
    CropSampler,
    LabelledTile,
    class_weights,
)
from jcseg_jax.pixels.head import WIDTHS, PixelHead, scene_of
from jcseg_jax.pixels.learning import LearningState, Skeleton, schedule, start_learning
from jcseg_jax.pixels.predictor import PixelPredictor, standardised
from jcseg_jax.runtime.devices import round_up
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.run import Run
from jcseg_jax.training.tiles import ImageTile

CHECKPOINT_EVERY = 100
# The held-out images join after this share of the steps, and are then drawn this much more often.
_BEFORE_HELD_OUT, _CATCHING_UP = 0.75, 2.0
# Steps grow with the square root of the labelled working pixels.
_STEPS_FOR_A_MEGAPIXEL, _FEWEST_STEPS, _MOST_STEPS = 125, 200, 20_000
# For each recipe: the head's widths, and how many times those steps it takes.
_RECIPES = {"default": (WIDTHS, 1), "accurate": ((192, 160, 96, 96), 3)}
_MOMENT_IMAGES = 64
# Maps stay in memory up to this share of the budget, after what the program itself needs.
_FOR_MAPS, _PROGRAM_GB = 0.5, 1.6


class TrainedHeads(NamedTuple):
    blind: PixelPredictor  # as it was before it saw any held-out image
    final: PixelPredictor
    pixels: np.ndarray  # each class's cells in all tiles


class Lesson(NamedTuple):
    steps: int = 0  # 0 takes the config's, or goes by the labelled pixels
    crops: int = CROPS_PER_STEP
    dropout: tuple[float, ...] = DROPOUT


def steps_for(pixels: int) -> int:
    steps = _STEPS_FOR_A_MEGAPIXEL * math.sqrt(pixels / 1e6)
    return int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))


def train_head(
    run: Run, tiles: Sequence[ImageTile], held: np.ndarray, scenes: bool, lesson: Lesson
) -> TrainedHeads:
    """`held` marks the held-out images among those of all hosts."""
    return _HeadTraining(run, tiles, held, scenes, lesson).train()


@dataclass(frozen=True, eq=False)
class _HeadTraining:
    run: Run
    tiles: Sequence[ImageTile]
    held: np.ndarray
    scenes: bool
    lesson: Lesson

    def train(self) -> TrainedHeads:
        channels = [codes.shape[2] for codes in self.tiles[0].source().codes]
        head = PixelHead(channels, len(self.pixels), _RECIPES[self.run.config.recipe][0])
        head.restore(head.initial(self.run.config.seed))
        skeleton, state = start_learning(head)
        own = [digest(tile.maps_key, tile.packed_labels, tile.emphasis) for tile in self.tiles]
        inputs = self.run.all_texts(own), self.held, self.scenes, self.moments, state.parameters
        recipe = learning.LEARNING_RATE, learning.WEIGHT_DECAY, learning.IOU_WEIGHT
        sizes = crops.CROP_SIDE, crops.POINTS_PER_CROP
        lesson = self.lesson._replace(steps=self.steps)
        key = digest(*inputs, recipe, sizes, lesson, self.run.config.seed, self.run.devices.hosts)
        blind, final = (
            PixelPredictor(
                skeleton.fill(jax.device_put(vector)), self.moments, self.pixels > 0, self.scenes
            )
            for vector in self._optimise(skeleton, state, key)
        )
        return TrainedHeads(blind, final, self.pixels)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([tile.counts for tile in self.tiles])

    @cached_property
    def pixels(self) -> np.ndarray:
        emphases = np.array([tile.emphasis for tile in self.tiles])
        return self.run.devices.total((emphases @ self.counts).round().astype(np.int64))

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each tile's image, among those of all hosts."""
        images = np.array([tile.image for tile in self.tiles])
        return self.run.devices.numbers(images[-1] + 1)[images]

    @cached_property
    def steps(self) -> int:
        config, cells = self.run.config, int(self.run.devices.total(self.counts.sum()))
        usual = _RECIPES[config.recipe][1] * steps_for(4 * cells)
        return self.lesson.steps or config.pixels.steps or usual

    @cached_property
    def moments(self) -> np.ndarray:
        def sums(tile: ImageTile) -> np.ndarray:
            pyramid = tile.source()
            thinned = [
                codes[:: 1 + len(codes) // 32, :: 1 + len(codes) // 32] for codes in pyramid.codes
            ]
            maps = [m.astype(float) for m in pyramid._replace(codes=tuple(thinned)).values()]
            return np.hstack([[(m**power).mean(axis=(0, 1)) for power in (1, 2)] for m in maps])

        sampled = np.flatnonzero(self.numbers % math.ceil(len(self.held) / _MOMENT_IMAGES) == 0)
        found = np.zeros((len(sampled), *self.tiles[0].source().ranges.shape))
        for row, own in enumerate(map_in_threads(sums, [self.tiles[i] for i in sampled.tolist()])):
            found[row] = own
        mean, square = self.run.devices.gather_in_order(found, self.numbers[sampled]).mean(axis=0)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        # A channel that is flat in the training images must not be blown up in others.
        return np.array([mean, spread + 0.02 * spread.mean() + 1e-3], np.float32)

    def _optimise(
        self, skeleton: Skeleton, fresh: LearningState, key: str
    ) -> tuple[np.ndarray, np.ndarray]:
        devices, steps = self.run.devices, self.steps
        leaves, structure = jax.tree.flatten(fresh)
        start = {f"leaf{index}": leaf for index, leaf in enumerate(leaves)}
        start |= {"blind": fresh.average, "done": np.array(0)}
        saved = self.run.cache.get("heads", key) or start
        # Hosts with caches of their own may have stopped at different steps.
        saved = {name: devices.of_first_host(saved[name]) for name in start}
        state = jax.tree.unflatten(structure, [saved[f"leaf{i}"] for i in range(len(leaves))])
        blind, done = saved["blind"], int(saved["done"])
        if done == steps:
            return blind, state.average
        if done:
            log.info(f"The pixel head resumes at step {done} of {steps}.")

        blind_steps = math.ceil(_BEFORE_HELD_OUT * steps) if self.held.any() else steps
        batch_at, length = self._batches(blind_steps)
        state, weights = jax.tree.map(devices.replicate, (state, class_weights(self.pixels)))
        batches, earlier = map_in_threads(batch_at, range(done, steps), workers=1), None
        for step, batch in enumerate(track(batches, "pixel head", steps - done), done):
            batch = jax.tree.map(lambda leaf: devices.shard(leaf, length=length), batch)
            rates = devices.replicate(schedule(step, steps))
            state, loss = learning.compiled_step()(skeleton, state, batch, weights, rates)
            # The host runs one step ahead of the devices, and no further.
            earlier, _ = loss, jax.block_until_ready(earlier)
            if step + 1 == blind_steps:
                blind = devices.fetch(state.average)
            if (step + 1) % CHECKPOINT_EVERY == 0 or step + 1 == steps:
                if not np.isfinite(devices.fetch(loss)):
                    raise InputError("The pixel head diverged. Check features.weights.")
                arrays: Arrays = {
                    f"leaf{i}": devices.fetch(a) for i, a in enumerate(jax.tree.leaves(state))
                }
                self.run.cache.put(
                    "heads", key, arrays | {"blind": blind, "done": np.array(step + 1)}
                )
        return blind, devices.fetch(state.average)

    def _batches(self, blind_steps: int) -> tuple[Callable[[int], Crops], int]:
        """This host's crops for a step, and the length to which all hosts pad them.

        Images are dealt into groups, and each place in the batch draws from one group. A group lies
        on one host, so one, two and four hosts draw the same crops without exchanging any.
        """
        devices, weights = self.run.devices, class_weights(self.pixels)
        groups = math.lcm(devices.hosts, min(4, 1 << (len(self.held).bit_length() - 1)))
        places = range(devices.host, round_up(self.lesson.crops, groups), devices.hosts)
        sides = devices.gather(np.array([tile.tile.shape for tile in self.tiles])).min(axis=0)
        height, width = np.minimum(sides, crops.CROP_SIDE).tolist()
        by_class = self.counts * weights * np.array([[tile.emphasis] for tile in self.tiles])
        sampler = CropSampler(
            self._loader(), by_class, weights, (height, width), self.lesson.dropout
        )
        masses = (self.numbers % groups == np.arange(groups)[:, None]) * sampler.masses.sum(axis=1)
        phases = [masses * np.where(self.held[self.numbers], f, 1) for f in (0, _CATCHING_UP)]
        totals = [devices.total(phase.sum(axis=1)) for phase in phases]

        def batch_at(step: int) -> Crops:
            chances, total = phases[step >= blind_steps], totals[step >= blind_steps]
            return crops.stack(
                [
                    # Seeded by the step, so that a resumed run draws what an unbroken one would.
                    sampler.draw(
                        np.random.default_rng([self.run.config.seed, step, place]),
                        chances[place % groups],
                        total[place % groups] / total.mean(),
                    )
                    for place in places
                ]
            )

        return batch_at, devices.common_length(len(places))

    def _loader(self) -> Callable[[int], LabelledTile]:
        """Tiles stay in memory while the budget lasts. The others are read each time."""

        def load(index: int) -> LabelledTile:
            tile = self.tiles[index]
            pyramid = standardised(tile.source(), self.moments)
            scene = scene_of(pyramid, tile.tile.heights, self.scenes)
            return LabelledTile(pyramid, scene, np.ascontiguousarray(tile.grid_labels()))

        kept, room = [], _FOR_MAPS * (self.run.config.memory_gb - _PROGRAM_GB) * 1e9
        for loaded in map_in_threads(load, range(len(self.tiles))):
            room -= sum(leaf.nbytes for leaf in jax.tree.leaves(loaded))
            if room < 0:
                break
            kept.append(loaded)
        return lambda index: kept[index] if index < len(kept) else load(index)
