"""The linear model as a `Head`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.head import Head, LabelledTile
from jcseg_jax.heads.linear.rows import ROWS, Quota, Rows, rows_of
from jcseg_jax.heads.linear.softmax import Softmax, grid_scores
from jcseg_jax.runtime.compiler import FOR_HEADS, supported

_PREFIX = "linear_"


@dataclass(frozen=True, eq=False)
class Linear(Head):
    kind: ClassVar[str] = "linear"
    softmax: Softmax
    moments: np.ndarray  # of the backbone's channels alone
    learned: np.ndarray

    @classmethod
    def of(cls, softmax: Softmax, channels: int) -> Self:
        return cls(softmax, softmax.moments[:, :channels], softmax.shares > 0)

    @classmethod
    def fit(cls, tiles: Sequence[LabelledTile], classes: int, start: Self | None = None) -> Self:
        random = np.random.default_rng(0)
        parts = [rows_of([t.maps], t.labels, i, random, Quota()) for i, t in enumerate(tiles)]
        return cls.of_rows(parts, tiles[0].maps.channels, classes, start)

    @classmethod
    def of_rows(
        cls,
        parts: Sequence[Rows],
        channels: Sequence[int],
        classes: int,
        start: Self | None = None,
        size: int = ROWS,
    ) -> Self:
        """The same, from rows that the caller keeps. `start` may lack the last classes."""
        from jcseg_jax.heads.linear.fitting import fit_softmax  # Prediction does without Optax.

        earlier = start.softmax if start else None
        return cls.of(fit_softmax(parts, channels, classes, earlier, size), sum(channels))

    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        return np.asarray(_compiled()(self.softmax, maps))

    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        return grid_scores(self.softmax, maps)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {_PREFIX + name: array for name, array in self.softmax._asdict().items()}
        return {}, arrays | {"moments": self.moments, "learned": self.learned}

    @classmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        softmax = Softmax(*(arrays[_PREFIX + name] for name in Softmax._fields))
        return cls.of(softmax, arrays["moments"].shape[1])


@cache
def _compiled() -> Any:
    return jax.jit(grid_scores, compiler_options=supported(FOR_HEADS))
