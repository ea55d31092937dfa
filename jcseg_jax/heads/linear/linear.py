"""The linear model as a `Head`. It runs in NumPy, as compiling took longer than all its work."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.head import NEVER, Head, TrainingSet, upsample
from jcseg_jax.heads.linear.filters import guided, planes_of, pyramid
from jcseg_jax.heads.linear.fitting import PRIOR_POWER, Softmax, fit_softmax
from jcseg_jax.heads.linear.rows import sample_of

_LEAST_CHANCE = 1e-4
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
    def fit(cls, data: TrainingSet, start: Self | None = None) -> Self:
        """`start` may lack the last classes."""
        sample = sample_of(data)
        softmax = fit_softmax(sample, start.softmax if start else None)
        return cls.of(jax.tree.map(data.devices.of_first_host, softmax), sum(sample.channels))

    def scores(self, maps: FeatureMaps, heights: Any) -> Any:
        xp, bands = maps.ranges.__array_namespace__(), planes_of(maps.bands)
        learned = self.learned[:, None, None]
        prior = PRIOR_POWER * np.log(self.softmax.shares.clip(1e-9))[:, None, None]
        logits = self._logits(maps, bands) + np.where(learned, prior, NEVER)
        chances = xp.exp(logits - logits.max(axis=0, keepdims=True))
        chances = guided(chances / chances.sum(axis=0, keepdims=True), bands)
        chances = chances[:, :-1, :-1].clip(_LEAST_CHANCE)
        chances = chances / (chances * learned).sum(axis=0, keepdims=True)
        return xp.where(learned, xp.log(chances), NEVER).transpose(1, 2, 0).copy()

    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.scores(maps, heights)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {_PREFIX + name: array for name, array in self.softmax._asdict().items()}
        return {}, arrays | {"moments": self.moments, "learned": self.learned}

    @classmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        softmax = Softmax(*(arrays[_PREFIX + name] for name in Softmax._fields))
        return cls.of(softmax, arrays["moments"].shape[1])

    def _logits(self, maps: FeatureMaps, bands: Any) -> Any:
        """Each map is scored at its own stride. The coarser ones' logits are enlarged and added."""
        (mean, spread), filters = self.softmax.moments, pyramid(bands)
        kernel = self.softmax.kernel / spread[:, None]
        ends = np.cumsum([*maps.channels, *map(len, filters)])
        kernels = np.split(kernel, ends[:-1])
        logits = None
        for level, values in reversed(list(enumerate(maps.values()))):
            planes = filters[level]
            scored = (values.reshape(-1, values.shape[2]) @ kernels[level]).T
            scored += kernels[len(filters) + level].T @ planes.reshape(len(planes), -1)
            scored = scored.reshape(-1, *planes.shape[1:], 1)
            logits = scored if logits is None else scored + upsample(logits)
        assert logits is not None
        return logits[..., 0] + (self.softmax.bias - mean @ kernel)[:, None, None]
