"""The decoder and the linear head as one: the first knows more, and the second overfits less."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Array

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.head import Head, TrainingSet
from jcseg_jax.heads.linear.linear import Linear


@dataclass(frozen=True, eq=False)
class Blend(Head):
    kind: ClassVar[str] = "blend"
    decoder: Decoder
    linear: Linear
    moments: np.ndarray
    learned: np.ndarray

    @classmethod
    def of(cls, decoder: Decoder, linear: Linear) -> Self:
        return cls(decoder, linear, decoder.moments, decoder.learned & linear.learned)

    @classmethod
    def fit(cls, data: TrainingSet, start: Self | None = None) -> Self:
        decoder, linear = (start.decoder, start.linear) if start else (None, None)
        return cls.of(Decoder.fit(data, decoder), Linear.fit(data, linear))

    def scores(self, maps: FeatureMaps, heights: np.ndarray) -> np.ndarray:
        return blended(self.decoder.scores(maps, heights), self.linear.scores(maps, heights))

    def traced(self, maps: FeatureMaps, heights: Array) -> Array:
        first, second = (head.traced(maps, heights) for head in (self.decoder, self.linear))
        return jax.nn.log_softmax((first + second) / 2)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        facts, arrays = self.decoder.saved()
        return facts, self.linear.saved()[1] | arrays

    @classmethod
    def restored(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        return cls.of(Decoder.restored(facts, arrays), Linear.restored(facts, arrays))


def blended(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return scipy.special.log_softmax((first + second) / 2, axis=-1)
