"""Trains the decoder on all devices and hosts, with checkpoints to resume from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.errors import InputError
from jcseg_jax.features.maps import moments_of
from jcseg_jax.features.stores import MemoryStore, room_for_maps
from jcseg_jax.heads.decoder import crops, learning
from jcseg_jax.heads.decoder.crops import Crops, CropSampler, CropSource, class_weights
from jcseg_jax.heads.decoder.decoder import Decoder, with_bands
from jcseg_jax.heads.decoder.learning import Hyperparameters, LearningState, Skeleton
from jcseg_jax.heads.decoder.network import DecoderNetwork
from jcseg_jax.heads.head import LabelledTile
from jcseg_jax.runtime.devices import round_up
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.pixels.tiling import ImageTile
from jcseg_jax.training.run import Run

CHECKPOINT_EVERY = 100
# The validation images join after this share of the steps, and are then drawn this much more often.
_BEFORE_VALIDATION, _CATCHING_UP = 0.75, 2.0
_MOMENT_IMAGES = 64


class TrainedDecoders(NamedTuple):
    early: Decoder  # as it was before it saw any validation image
    final: Decoder
    pixels: np.ndarray  # each class's cells in all tiles


def hyperparameters(config: Config, usual_steps: int) -> Hyperparameters:
    steps, recipe = config.pixels.steps or usual_steps, config.resolved_recipe
    return Hyperparameters(steps, widths=recipe.widths, seed=config.seed, muon=recipe.muon)


def train_decoder(
    run: Run,
    tiles: Sequence[ImageTile],
    validation: np.ndarray,
    scenes: bool,
    plan: Hyperparameters,
) -> TrainedDecoders:
    """`validation` has a mark for each image of all hosts."""
    return _Training(run, tiles, validation, scenes, plan).train()


@dataclass(frozen=True, eq=False)
class _Training:
    run: Run
    tiles: Sequence[ImageTile]
    validation: np.ndarray
    scenes: bool
    plan: Hyperparameters

    def train(self) -> TrainedDecoders:
        devices, decoder = self.run.devices, self.untrained
        skeleton, state = learning.start_learning(decoder.network, self.plan.muon)
        own = [digest(tile.maps_key, tile.packed_labels, tile.emphasis) for tile in self.tiles]
        inputs = devices.gather_texts(own), self.validation, self.scenes, decoder.moments
        recipe = (
            learning.LEARNING_RATE,
            learning.WEIGHT_DECAY,
            learning.IOU_WEIGHT,
            learning.MUON_SIZE,
        )
        sizes = crops.CROP_SIDE, crops.POINTS_PER_CROP
        key = digest(*inputs, state.parameters, recipe, sizes, self.plan, devices.hosts)
        early, final = (
            replace(decoder, network=skeleton.fill(jax.device_put(vector)))
            for vector in self._optimise(skeleton, state, key)
        )
        return TrainedDecoders(early, final, self.pixels)

    @cached_property
    def untrained(self) -> Decoder:
        maps, step = self.tiles[0].source(), math.ceil(len(self.validation) / _MOMENT_IMAGES)
        sampled = np.flatnonzero(self.images % step == 0)
        found = map_in_threads(lambda index: self.tiles[index].source().powers(), sampled.tolist())
        powers = np.reshape([*found], (-1, *maps.ranges.shape))
        moments = moments_of(self.run.devices.gather_in_order(powers, self.images[sampled]))
        channels = with_bands(maps.channels, self.tiles[0].checked.bands)
        network = DecoderNetwork(channels, len(self.pixels), self.plan.widths)
        return Decoder(network.initialised(self.plan.seed), moments, self.pixels > 0, self.scenes)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([tile.counts for tile in self.tiles])

    @cached_property
    def pixels(self) -> np.ndarray:
        emphases = np.array([tile.emphasis for tile in self.tiles])
        return self.run.devices.total((emphases @ self.counts).round().astype(np.int64))

    @cached_property
    def images(self) -> np.ndarray:
        return np.array([tile.image for tile in self.tiles])

    def _optimise(
        self, skeleton: Skeleton, fresh: LearningState, key: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The early and the final parameters."""
        devices, steps = self.run.devices, self.plan.steps
        leaves, structure = jax.tree.flatten(fresh)
        start = {f"leaf{index}": leaf for index, leaf in enumerate(leaves)}
        start |= {"early": fresh.average, "done": np.array(0)}
        saved = self.run.cache.get("heads", key) or start
        # Hosts with caches of their own may have stopped at different steps.
        saved = {name: devices.of_first_host(saved[name]) for name in start}
        state = jax.tree.unflatten(structure, [saved[f"leaf{i}"] for i in range(len(leaves))])
        early, rest = saved["early"], range(int(saved["done"]), steps)
        if not rest:
            return early, state.average
        if rest.start:
            log.info(f"The pixel head resumes at step {rest.start} of {steps}.")

        early_steps = math.ceil(_BEFORE_VALIDATION * steps) if self.validation.any() else steps
        batch_at, length = self._batches(early_steps)
        state, weights = jax.tree.map(devices.replicate, (state, class_weights(self.pixels)))
        batches = (
            jax.tree.map(lambda leaf: devices.shard(leaf, length=length), batch)
            for batch in map_in_threads(batch_at, rest, workers=1)
        )
        states = learning.descend(skeleton, state, batches, weights, rest)
        for done, (state, loss) in enumerate(
            track(states, "pixel head", len(rest)), rest.start + 1
        ):
            if done == early_steps:
                early = devices.fetch(state.average)
            if done % CHECKPOINT_EVERY == 0 or done == steps:
                if not np.isfinite(devices.fetch(loss)):
                    raise InputError("The pixel head diverged. Check features.weights.")
                arrays = {
                    f"leaf{i}": devices.fetch(a) for i, a in enumerate(jax.tree.leaves(state))
                }
                self.run.cache.put("heads", key, arrays | {"early": early, "done": np.array(done)})
        return early, devices.fetch(state.average)

    def _batches(self, early_steps: int) -> tuple[Callable[[int], Crops], int]:
        """This host's crops for a step, and the length to which all hosts pad them.

        Images are dealt into groups, and each place in the batch draws from one group. A group lies
        on one host, so one, two and four hosts draw the same crops without exchanging any.
        """
        devices, weights = self.run.devices, class_weights(self.pixels)
        groups = math.lcm(devices.hosts, min(4, 1 << (len(self.validation).bit_length() - 1)))
        places = range(devices.host, round_up(self.plan.crops, groups), devices.hosts)
        sides = devices.gather(np.array([tile.tile.shape for tile in self.tiles])).min(axis=0)
        height, width = np.minimum(sides, crops.CROP_SIDE).tolist()
        by_class = self.counts * weights * np.array([[tile.emphasis] for tile in self.tiles])
        sampler = CropSampler(self._loader(), by_class, weights, (height, width), self.plan.dropout)
        masses = (self.images % groups == np.arange(groups)[:, None]) * sampler.masses.sum(axis=1)
        phases = [masses * np.where(self.validation[self.images], f, 1) for f in (0, _CATCHING_UP)]
        totals = [devices.total(phase.sum(axis=1)) for phase in phases]

        def batch_at(step: int) -> Crops:
            chances, total = phases[step >= early_steps], totals[step >= early_steps]
            return crops.stack(
                [
                    # Seeded by the step, so that a resumed run draws what an unbroken one would.
                    sampler.draw(
                        np.random.default_rng([self.plan.seed, step, place]),
                        chances[place % groups],
                        total[place % groups] / total.mean(),
                    )
                    for place in places
                ]
            )

        return batch_at, devices.common_length(len(places))

    def _loader(self) -> Callable[[int], CropSource]:
        """Tiles stay in memory while the budget lasts. The others are read each time."""

        def load(one: ImageTile) -> CropSource:
            tile = LabelledTile(one.source(), one.tile.heights, one.grid_labels())
            return self.untrained.crop_source(tile)

        store = MemoryStore[CropSource](room_for_maps(self.run.config.memory_gb))
        return lambda index: store.fetch(index, partial(load, self.tiles[index]))
