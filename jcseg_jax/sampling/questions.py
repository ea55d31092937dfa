"""Chooses the pixels whose classes would teach a model most."""

import numpy as np
from jaxtyping import Float

_DOUBT, _RARITY = 8.0, 0.5


def choose_questions(
    looks: Float[np.ndarray, "candidates channels"],
    chances: Float[np.ndarray, "candidates classes"] | None,
    known: Float[np.ndarray, "labelled channels"],
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    weights = np.ones(len(looks))
    if chances is not None:
        second, first = np.partition(chances, -2, axis=1)[:, -2:].T.astype(float)
        predicted = chances.argmax(axis=1)
        weights = np.exp(-_DOUBT * (first - second)) / np.bincount(predicted)[predicted] ** _RARITY
    return random.choice(len(looks), min(count, len(looks)), False, weights / weights.sum())
