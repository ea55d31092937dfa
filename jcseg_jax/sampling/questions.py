"""Chooses the pixels whose classes would teach a model most.

Most questions are drawn by the model's doubt, evenly among the classes that it predicts. It may be
sure of what it has never been shown, so the others go to what is least like all that is labelled.
Both kinds are spread by their features' distances, as the seeds of k-means++ are.

Reference: Shin, Xie and Albanie, "All you need are a few pixels", ICCV Workshops 2021.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_SHORTLIST = 600
# A pixel's odds fall by e with each such gap between its two highest probabilities.
_GAP = 1 / 8
# A class that is predicted less than this may be a few stray pixels, and is favoured no further.
_RAREST = 0.002
# The share of questions that explore, with a model and before there is one.
_EXPLORING, _EXPLORING_AT_FIRST = 0.15, 0.5
# A pixel's odds grow with that power of its squared distance from all that is known.
_SPREADING_POWER, _EXPLORING_POWER = 0.5, 4
_LIKE_UNTOLD = 0.2  # the odds that are left to a pixel which is most like a "cannot tell"


class Known(NamedTuple):
    """The features of what needs no question."""

    settled: Float[np.ndarray, "pixels channels"]  # labelled, or asked already
    untold: Float[np.ndarray, "others channels"]  # answered with "cannot tell"


def choose_questions(
    features: Float[np.ndarray, "candidates channels"],
    scales: Float[np.ndarray, " channels"],
    is_open: Bool[np.ndarray, " candidates"],
    chances: Float[np.ndarray, "candidates classes"] | None,
    known: Known,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The indices of `count` open candidates, or of all. Distances are of features times scales."""
    size = min(max(_SHORTLIST, 2 * count), int(is_open.sum()))
    evenly, by_doubt = (
        random.choice(len(odds), size, replace=False, p=odds / odds.sum())
        for odds in (is_open, is_open if chances is None else is_open * _doubts(chances))
    )
    listed = np.union1d(evenly, by_doubt)
    centre = features[evenly].mean(axis=0)
    looks, settled, untold = ((rows - centre) * scales for rows in (features[listed], *known))
    lengths = np.square(looks).sum(axis=1)

    def distances_to(rows: np.ndarray) -> np.ndarray:
        squares = lengths[:, None] - 2 * looks @ rows.T + np.square(rows).sum(axis=1)
        return squares.min(axis=1, initial=4 * lengths.max()).clip(1e-6).astype(float)

    distances, from_untold = distances_to(settled), distances_to(untold)
    odds, chosen = np.where(from_untold < distances, _LIKE_UNTOLD, 1), []
    distances = np.minimum(distances, from_untold)
    ways = [
        (np.isin(listed, by_doubt), _SPREADING_POWER),
        (np.isin(listed, evenly), _EXPLORING_POWER),
    ]
    share = _EXPLORING_AT_FIRST if chances is None else _EXPLORING
    for explores in (random.random(min(count, size)) < share).tolist():
        among, power = ways[explores]
        weights = among * odds * distances**power
        chosen.append(pick := random.choice(len(listed), p=weights / weights.sum()))
        odds[pick], distances = 0, np.minimum(distances, distances_to(looks[pick, None]))
    return listed[chosen]


def _doubts(chances: np.ndarray) -> np.ndarray:
    second, first = np.partition(chances, -2, axis=1)[:, -2:].T.astype(float)
    predicted = chances.argmax(axis=1)
    shares = np.bincount(predicted) / len(predicted)
    return np.exp((second - first) / _GAP) / shares[predicted].clip(_RAREST)
