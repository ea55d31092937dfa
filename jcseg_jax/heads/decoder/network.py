"""A decoder down to stride 8, then a small network at each point of the grid.

The fine part looks only at 3 x 3 patches of the two finest maps. Training can therefore run it at
a few sampled points, and prediction runs the same weights everywhere, as convolutions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Integer

from jcseg_jax.backbones.layers import Layer, Network, with_edges
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.head import upsample

_HEIGHT_BUMPS = 12
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Framing(NamedTuple):
    """What a part of an image knows of the whole. All zero for images that are no scenes."""

    summary: Any  # (batch, channels): the mean of the tile's coarsest map
    heights: Any  # (batch, rows, bumps): where each row of that map lies in the image


def framing_of(maps: FeatureMaps, heights: Any, is_scene: bool) -> Framing:
    """For one tile, without the batch axis."""
    offsets = heights[:, None] * (_HEIGHT_BUMPS - 1) - np.arange(_HEIGHT_BUMPS, dtype="f")[None]
    bumps = heights.__array_namespace__().exp(-(offsets**2) / 2)
    return Framing(maps.summary() * is_scene, bumps * is_scene)


class _Level(nnx.Module):
    def __init__(self, channels: int, above: int, width: int, size: int, classes: int) -> None:
        self.own = Layer(channels, width)  # The lateral layer. Saved models have it by this name.
        self.above = Layer(above, width)
        self.mix = Layer(size, size, width, width) if size > 1 else Layer(width, width)
        self.logits = Layer(width, classes)

    def __call__(self, values: Array, context: Array) -> Array:
        x = jax.nn.relu(self.own.dense(values) + context)
        mixed = self.mix.convolve(x, 1, 1) if self.mix.kernel.ndim == 4 else self.mix.dense(x)
        return x + jax.nn.relu(mixed)


class DecoderNetwork(Network):
    def __init__(self, channels: Sequence[int], classes: int, widths: Sequence[int]) -> None:
        """`channels` are those of the five maps, finest first, and `widths` a `Recipe`'s."""
        self.channels, self.widths = tuple(channels), tuple(widths)
        *coarse, fine = widths
        levels = zip(channels[:1:-1], [channels[-1], *coarse], coarse, (3, 3, 1), strict=False)
        self.levels = nnx.List([_Level(*level, classes) for level in levels])
        self.height = Layer(_HEIGHT_BUMPS, coarse[0])
        self.above = Layer(coarse[-1], fine)
        self.patches = nnx.List([Layer(3, 3, count, fine) for count in channels[:2]])
        self.hidden = Layer(fine, fine)
        self.logits = Layer(fine, classes)

    def initialised(self, seed: int) -> Self:
        """Itself, with random parameters."""
        random, arrays = np.random.default_rng(seed), self.arrays()
        gains = {"logits": 0.05, "mix": 0.5, "height": 0.5, "levels_0_above": 0.3, "patches": 0.7}
        for name in sorted(name for name in arrays if name.endswith("kernel")):
            gain = next((value for part, value in gains.items() if part in name), 1.0)
            shape = arrays[name].shape
            arrays[name] = random.normal(0, gain / np.sqrt(np.prod(shape[:-1])), shape)
        self.restore(arrays)
        return self

    def everywhere(
        self, maps: list[Array], framing: Framing
    ) -> Float[Array, "n rows columns classes"]:
        """Logits at every point of the finest map."""
        top, logits = self._decode(maps[2:], framing)
        logits = upsample(logits) + self.levels[-1].logits.dense(top)
        finest, second = (
            layer.convolve(with_edges(values, 1, 1), 1, 0)
            for layer, values in zip(self.patches, maps[:2], strict=True)
        )
        mixed = finest + upsample(second + upsample(self.above.dense(top)))
        return self._finish(mixed) + upsample(upsample(logits))

    def at_points(
        self, maps: list[Array], framing: Framing, points: Integer[Array, "n points 2"]
    ) -> Float[Array, "n points classes"]:
        """`everywhere` at some points. The two finest maps hold `patches_at` those points."""
        top, logits = self._decode(maps[2:], framing)
        top, logits = _interpolate(top, points, 4), _interpolate(logits, points, 8)
        mixed = self.above.dense(top)
        for layer, patches in zip(self.patches, maps[:2], strict=True):
            mixed += layer.dense(patches.reshape(*points.shape[:2], -1))
        return self._finish(mixed) + logits + self.levels[-1].logits.dense(top)

    def _decode(self, maps: list[Array], framing: Framing) -> tuple[Array, Array]:
        """Features at stride 8, and the logits of the levels above it, at stride 16."""
        first, second, third = self.levels
        summary, heights = first.above.dense(framing.summary), self.height.dense(framing.heights)
        coarse = first(maps[2], summary[:, None, None] + heights[:, :, None])
        middle = second(maps[1], upsample(second.above.dense(coarse)))
        logits = upsample(first.logits.dense(coarse)) + second.logits.dense(middle)
        return third(maps[0], upsample(third.above.dense(middle))), logits

    def _finish(self, mixed: Array) -> Array:
        return self.logits.dense(jax.nn.relu(self.hidden.dense(jax.nn.relu(mixed))))


def patches_at(codes: Sequence[np.ndarray], points: np.ndarray) -> list[np.ndarray]:
    """(points, 3, 3, channels) of each of the two finest maps.

    A point between some of the second map's gets the mean of their patches.
    """
    corners = _patches(codes[1], ((points + _CORNERS[:, None]) // 2).reshape(-1, 2))
    sums = corners.reshape(4, -1, *corners.shape[1:]).sum(axis=0, dtype=np.uint16)
    return [_patches(codes[0], points), sums * np.float32(0.25)]


def _patches(codes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    height, width, channels = codes.shape
    rows = np.add.outer(centres[:, 0], [-1, 0, 1]).clip(0, height - 1)
    columns = np.add.outer(centres[:, 1], [-1, 0, 1]).clip(0, width - 1)
    return codes.reshape(-1, channels).take(width * rows[:, :, None] + columns[:, None], axis=0)


@jax.vmap
def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds")


def _interpolate(grid: Array, points: Array, spacing: int) -> Array:
    """Bilinearly, in a grid that has one point for each `spacing` of the finest map's."""
    count, height, width, channels = grid.shape
    corners, last = _CORNERS[None, None], np.array([[[[height - 1, width - 1]]]])
    places = jnp.minimum(points[:, :, None] // spacing + corners, last)
    shares = points[:, :, None] % spacing / spacing
    weights = jnp.where(corners, shares, 1 - shares).prod(axis=3)
    values = _rows(grid.reshape(count, -1, channels), places[..., 0] * width + places[..., 1])
    return sum(
        (values[:, :, i] * weights[:, :, i, None] for i in range(1, 4)),
        values[:, :, 0] * weights[:, :, :1],
    )
