"""The decoder as a `Head`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jcseg_jax.features.maps import FeatureMaps, moments_of
from jcseg_jax.features.tiles import GRID_STEP
from jcseg_jax.heads.decoder.crops import CROP_SIDE, CropSampler, CropSource, class_weights, stack
from jcseg_jax.heads.decoder.network import DecoderNetwork, Scene, scene_of
from jcseg_jax.heads.head import NEVER, Head, LabelledTile, count_classes
from jcseg_jax.runtime.compiler import FOR_HEADS, supported

_PREFIX = "head_"


@dataclass(frozen=True, eq=False)
class Decoder(Head):
    kind: ClassVar[str] = "decoder"
    network: DecoderNetwork
    moments: Float[np.ndarray, "2 channels"]
    learned: Bool[np.ndarray, " classes"]
    scenes: bool = False  # whether it knows the whole picture, and a point's height in it

    @classmethod
    def fit(cls, tiles: Sequence[LabelledTile], classes: int, start: Self | None = None) -> Self:
        from jcseg_jax.heads.decoder import learning  # Prediction does without Optax.

        counts = np.array([count_classes(tile.labels, classes) for tile in tiles])
        pixels = counts.sum(axis=0)
        if start is None:
            bands = tiles[0].maps.bands.shape[2]
            channels = with_bands(tiles[0].maps.channels, bands * (bands != 3))
            network = DecoderNetwork(channels, classes).initialised(seed=0)
            start = cls(network, moments_of(np.array([t.maps.powers() for t in tiles])), pixels > 0)
        weights, sources = class_weights(pixels), list(map(start.crop_source, tiles))
        height, width = np.min([*(t.maps.canvas for t in tiles), (CROP_SIDE,) * 2], 0).tolist()
        sampler = CropSampler(sources.__getitem__, counts * weights, weights, (height, width))
        plan = learning.Hyperparameters(learning.steps_for(GRID_STEP**2 * int(pixels.sum())))
        random, steps = np.random.default_rng(plan.seed), range(plan.steps)
        batches = (
            stack([sampler.draw(random, counts @ weights, 1) for _ in range(plan.crops)])
            for _ in steps
        )
        skeleton, state = learning.start_learning(start.network)
        *_, (state, _) = learning.descend(skeleton, state, batches, weights, steps)
        return replace(start, network=skeleton.fill(state.average), learned=pixels > 0)

    def crop_source(self, tile: LabelledTile) -> CropSource:
        return CropSource(*self._inputs(tile.maps, tile.heights), np.ascontiguousarray(tile.labels))

    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled()(*self._arguments(maps, heights)))[0]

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
        weights, structure = self._flat
        return structure, weights, *batch, self.learned

    def _inputs(self, maps: FeatureMaps, heights: Any) -> tuple[FeatureMaps, Scene]:
        maps = maps.standardised(self.moments)
        reads_bands = self.network.channels[0] > maps.channels[0]
        maps = maps.with_bands_as_codes() if reads_bands else maps._replace(bands=None)
        return maps, scene_of(maps, heights, self.scenes)

    @cached_property
    def _flat(self) -> tuple[list[Array], Any]:
        return jax.tree.flatten(self.network)


def with_bands(channels: Sequence[int], bands: int) -> list[int]:
    """A network's channels. Plain colours count as no bands, since the backbone shows them."""
    return [channels[0] + bands, *channels[1:]]


def grid_scores(
    structure: Any, weights: list[Array], maps: FeatureMaps, scene: Scene, learned: Array
) -> Array:
    # Training gives a point the label of the cell that it starts, so the last ones have none.
    logits = jax.tree.unflatten(structure, weights).everywhere(maps.values(), scene)[:, :-1, :-1]
    return jax.nn.log_softmax(jnp.where(learned[None, None, None], logits, NEVER))


@cache
def _compiled() -> Any:
    return jax.jit(grid_scores, static_argnums=0, compiler_options=supported(FOR_HEADS))
