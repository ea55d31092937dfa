"""One class against its best rival in every row, as one of its parameters moves along a line."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_UNROLLED = 32


class Best(NamedTuple):
    """The highest logit in each row among some classes, and whose it is."""

    logit: Array
    label: Array
    pixels: Array | None = None  # the row's true pixels of that class, once they are looked up

    def versus(self, later: "Best") -> "Best":
        """`later` holds classes of higher index, which lose ties."""
        keep = self.logit >= later.logit
        return Best(jnp.maximum(self.logit, later.logit), jnp.where(keep, self.label, later.label))


def logit(scores: Array, a: Array, b: Array) -> Array:
    """Of the paper's sigmoid. Logits are compared, because sigmoids saturate and would tie."""
    return -(a * scores + b)


class Line(NamedTuple):
    """Class `label` with one parameter free. Along it, each row's winner changes at most once."""

    label: Array
    scores: Array
    rival: Best
    fixed: Array  # the other parameter
    moves_a: bool

    def wins(self, value: Array) -> Array:
        a, b = (value, self.fixed) if self.moves_a else (self.fixed, value)
        rival = self.rival.logit
        # It wins a tie with a class of higher index. Devices flush the number next to zero to zero.
        below = jnp.minimum(jnp.nextafter(rival, -jnp.inf), rival - jnp.finfo(jnp.float32).tiny)
        return logit(self.scores, a, b) > jnp.where(self.label < self.rival.label, below, rival)

    def rising(self) -> Array:
        """Rows that the class wins at high values; it wins the others at low values."""
        return self.scores < 0 if self.moves_a else jnp.zeros(self.scores.shape, bool)

    def count_wins(self, candidates: Array) -> Array:
        """At how many of the candidates each row is won. If they are sorted, that says at which."""
        if len(candidates) > _UNROLLED:
            return self.wins(candidates[:, None]).sum(axis=0, dtype=jnp.int32)
        # Unrolled, this fuses into a single pass over the rows.
        return sum(self.wins(value).astype(jnp.int32) for value in candidates)  # type: ignore[return-value]
