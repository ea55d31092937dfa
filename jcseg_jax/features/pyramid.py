"""A tile's five feature maps, at one byte a value so that thousands stay in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.runtime.compiler import Options, supported
from jcseg_jax.runtime.devices import THIS_HOST, round_up

STRIDES = (2, 4, 8, 16, 32)
_IMAGES_PER_ACCELERATOR = 8


class Pyramid(NamedTuple):
    """Of NumPy or JAX arrays, with or without a leading batch axis.

    A map of a side of n pixels has n / stride + 1 points, the outer ones on the border.
    """

    codes: tuple[Any, ...]  # uint8 (rows, columns, channels) for each stride
    ranges: Any  # (2, all maps' channels): a value is its code times the first, plus the second

    @property
    def canvas(self) -> tuple[int, int]:
        rows, columns = self.codes[0].shape[-3:-1]
        return STRIDES[0] * (rows - 1), STRIDES[0] * (columns - 1)

    def values(self) -> list[Any]:
        ends = np.cumsum([codes.shape[-1] for codes in self.codes])
        maps = []
        for codes, end in zip(self.codes, ends, strict=True):
            own = self.ranges[..., end - codes.shape[-1] : end]
            step, low = (own[..., row, :] for row in range(2))
            shape = (*step.shape[:-1], *[1] * (codes.ndim - step.ndim), -1)
            maps.append(codes * step.reshape(shape) + low.reshape(shape))
        return maps

    def arrays(self) -> dict[str, np.ndarray]:
        named = {f"stride{s}": codes for s, codes in zip(STRIDES, self.codes, strict=True)}
        return named | {"ranges": self.ranges}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        return cls(tuple(arrays[f"stride{stride}"] for stride in STRIDES), arrays["ranges"])


def batch_size() -> int:
    """On a CPU, one image at a time stays in the cache."""
    each = 1 if jax.default_backend() == "cpu" else _IMAGES_PER_ACCELERATOR
    return each * jax.local_device_count()


@dataclass(frozen=True, eq=False)
class PyramidEncoder:
    backbone: Backbone

    def encode(self, canvases: Sequence[np.ndarray], pad_to: int = 1) -> list[Pyramid]:
        """For canvases of one shape, on all devices. `pad_to` fills up a short batch."""
        count = round_up(max(len(canvases), pad_to), jax.local_device_count())
        weights, structure = self._on_devices
        compute = _compiled(self.backbone.compiler_options)
        batch = compute(structure, weights, THIS_HOST.shard(np.stack(canvases), length=count))
        codes, ranges = jax.tree.map(np.asarray, batch)
        return [
            Pyramid(tuple(level[index] for level in codes), ranges[index])
            for index in range(len(canvases))
        ]

    @cached_property
    def _on_devices(self) -> tuple[list[Array], Any]:
        return self.backbone.on_devices()


def stack_on_devices(pyramids: Sequence[Pyramid], count: int) -> Pyramid:
    return jax.tree.map(lambda *parts: THIS_HOST.shard(np.stack(parts), length=count), *pyramids)


def pyramids(structure: Any, weights: list[Array], canvases: Array) -> Pyramid:
    """Each channel of each canvas is spread over 0 to 255, so no value is clipped."""
    codes, ranges = [], []
    for values in jax.tree.unflatten(structure, weights)(canvases):
        # One reduction with two outputs reads the map once.
        low, high = jax.lax.reduce(
            (values, values),
            (jnp.inf, -jnp.inf),
            lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])),
            (1, 2),
        )
        step = (high - low) / 255 + 1e-8
        exact = (values - low[:, None, None]) * (1 / step)[:, None, None]
        codes.append((exact + 0.5).astype(jnp.uint8))
        ranges.append(jnp.stack([step, low], axis=1))
    return Pyramid(tuple(codes), jnp.concatenate(ranges, axis=2))


@cache
def _compiled(options: Options) -> Any:
    return jax.jit(pyramids, static_argnums=0, compiler_options=supported(options))
