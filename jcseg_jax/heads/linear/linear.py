"""The linear model as a `Head`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.head import NEVER, Head, LabelledTile, upsample
from jcseg_jax.heads.linear.filters import band_maps, guided
from jcseg_jax.heads.linear.fitting import ROWS, Softmax, fit_softmax
from jcseg_jax.heads.linear.rows import Rows, joined, rows_of
from jcseg_jax.runtime.compiler import FOR_HEADS, supported

_PREFIX = "linear_"
# Scores lean to common classes by the root of their shares, as the decoder's do.
PRIOR_POWER = 0.5
_LEAST_CHANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Linear(Head):
    kind: ClassVar[str] = "linear"
    softmax: Softmax
    moments: np.ndarray  # of the backbone's channels alone
    learned: np.ndarray

    @classmethod
    def fit(cls, tiles: Sequence[LabelledTile], classes: int, start: Self | None = None) -> Self:
        random = np.random.default_rng(0)
        rows = joined([rows_of(t.maps, t.labels, index, random) for index, t in enumerate(tiles)])
        return cls.of_rows(rows, tiles[0].maps.channels, classes, start)

    @classmethod
    def of_rows(
        cls,
        rows: Rows,
        channels: Sequence[int],
        classes: int,
        start: Self | None = None,
        size: int = ROWS,
    ) -> Self:
        """The same, from rows that the caller keeps. `start` may lack the last classes."""
        earlier = start.softmax if start else None
        softmax = fit_softmax(rows, channels, classes, earlier, size)
        return cls(softmax, softmax.moments[:, : sum(channels)], softmax.shares > 0)

    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled()(self.softmax, maps))

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {_PREFIX + name: array for name, array in self.softmax._asdict().items()}
        return {}, arrays | {"moments": self.moments, "learned": self.learned}

    @classmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        softmax = Softmax(*(arrays[_PREFIX + name] for name in Softmax._fields))
        return cls(softmax, arrays["moments"], arrays["learned"])


def grid_scores(softmax: Softmax, maps: FeatureMaps) -> Array:
    """Each map is scored at its own stride. The coarser ones' logits are enlarged, and added."""
    own, filters = maps.values(), band_maps(maps.bands)
    kernel = softmax.kernel / softmax.moments[1, :, None]
    ends = np.cumsum([grid.shape[2] for grid in own + filters])
    parts = [
        (grid - softmax.moments[None, :1, end - grid.shape[2] : end])
        @ kernel[end - grid.shape[2] : end]
        for grid, end in zip(own + filters, ends, strict=True)
    ]
    logits, *finer = [a + b for a, b in zip(parts[: len(own)], parts[len(own) :], strict=True)][
        ::-1
    ]
    for level in finer:
        logits = upsample(logits[None])[0] + level
    learned = (softmax.shares > 0)[None, None]
    prior = softmax.bias + PRIOR_POWER * jnp.log(softmax.shares.clip(1e-9))
    chances = jax.nn.softmax(jnp.where(learned, logits + prior[None, None], NEVER))
    chances = guided(chances, maps.bands)[:-1, :-1].clip(_LEAST_CHANCE) * learned
    return jnp.where(learned, jnp.log(chances / chances.sum(axis=2, keepdims=True)), NEVER)


@cache
def _compiled() -> Any:
    return jax.jit(grid_scores, compiler_options=supported(FOR_HEADS))
