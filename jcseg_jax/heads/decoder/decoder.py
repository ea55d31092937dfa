"""The decoder as a `Head`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.stores import MemoryStore, room_for_maps
from jcseg_jax.features.tiles import FLIPS
from jcseg_jax.heads.decoder.crops import CropSource
from jcseg_jax.heads.decoder.network import DecoderNetwork, Framing, framing_of, patches_at
from jcseg_jax.heads.head import NEVER, Head, LabelledTile, TrainingSet
from jcseg_jax.runtime.compiler import FOR_HEADS, jit_with

_PREFIX = "head_"


@dataclass(frozen=True, eq=False)
class Decoder(Head):
    kind: ClassVar[str] = "decoder"
    network: DecoderNetwork
    moments: Float[np.ndarray, "2 channels"]
    learned: Bool[np.ndarray, " classes"]
    scenes: bool = False  # whether it knows the whole picture, and a point's height in it
    pause: Any = None  # where its descent waits for held-out images. That is not saved.

    @classmethod
    def fit(cls, data: TrainingSet, start: Self | None = None) -> Self:
        """With held-out images, it leaves its last steps to the fit that goes on with them."""
        from jcseg_jax.heads.decoder.descent import descend  # Prediction does without Optax.

        decoder = start or cls._untrained(data)
        # Tiles stay in memory while the budget lasts. The others are read each time.
        store = MemoryStore[CropSource](room_for_maps(data.plan.memory_gb))
        store = data.memo.setdefault(decoder.moments.tobytes(), store)

        def load(tile: LabelledTile, view: int) -> CropSource:
            def read() -> CropSource:
                labels = np.ascontiguousarray(np.flip(tile.grid_labels(), FLIPS[view]))
                return CropSource(*decoder._inputs(tile.maps(view), tile.tile.heights), labels)

            return store.fetch((tile, view), read)

        network, pause = descend(decoder.network, decoder.pause, data, load)
        return replace(decoder, network=network, learned=data.pixels > 0, pause=pause)

    @classmethod
    def _untrained(cls, data: TrainingSet) -> Self:
        maps = data.all_tiles[0].maps()
        channels = (maps.with_bands_as_codes() if data.has_bands else maps).channels
        network = DecoderNetwork(channels, len(data.pixels), data.plan.recipe.widths)
        return cls(network.initialised(data.plan.seed), data.moments, data.pixels > 0, data.scenes)

    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        return np.asarray(jit_with(FOR_HEADS, grid_scores, 0)(*self._arguments(maps, heights)))[0]

    def scores_at(self, maps: FeatureMaps, heights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        maps, framing = self._inputs(maps, heights)
        patches = maps._replace(codes=(*patches_at(maps.codes, cells), *maps.codes[2:]))
        batch = jax.tree.map(lambda array: array[None], (patches, framing, cells))
        return np.asarray(jit_with(FOR_HEADS, cell_scores, 0)(*self._flat, *batch, self.learned))[0]

    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        return grid_scores(*self._arguments(maps, heights))[0]

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        network = self.network
        facts = {"scenes": self.scenes, "channels": network.channels, "widths": network.widths}
        return facts, network.arrays(_PREFIX) | {"moments": self.moments, "learned": self.learned}

    @classmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        network = DecoderNetwork(facts["channels"], len(arrays["learned"]), facts["widths"])
        network.restore(arrays, _PREFIX)
        return cls(network, arrays["moments"], arrays["learned"], bool(facts["scenes"]))

    def _arguments(self, maps: FeatureMaps, heights: Any) -> tuple[Any, ...]:
        batch = jax.tree.map(lambda array: array[None], self._inputs(maps, heights))
        return *self._flat, *batch, self.learned

    def _inputs(self, maps: FeatureMaps, heights: Any) -> tuple[FeatureMaps, Framing]:
        maps = maps.standardised(self.moments)
        reads_bands = self.network.channels[0] > maps.channels[0]
        maps = maps.with_bands_as_codes() if reads_bands else maps._replace(bands=None)
        return maps, framing_of(maps, heights, self.scenes)

    @cached_property
    def _flat(self) -> tuple[Any, list[Array]]:
        return jax.tree.structure(self.network), jax.tree.leaves(self.network)


def grid_scores(
    structure: Any, weights: list[Array], maps: FeatureMaps, framing: Framing, learned: Array
) -> Array:
    # Training gives a point the label of the cell that it starts, so the last ones have none.
    logits = jax.tree.unflatten(structure, weights).everywhere(maps.values(), framing)[:, :-1, :-1]
    return jax.nn.log_softmax(jnp.where(learned[None, None, None], logits, NEVER))


def cell_scores(
    structure: Any, weights: Any, maps: FeatureMaps, framing: Framing, cells: Array, learned: Array
) -> Array:
    logits = jax.tree.unflatten(structure, weights).at_points(maps.values(), framing, cells)
    return jax.nn.log_softmax(jnp.where(learned[None, None], logits, NEVER))
