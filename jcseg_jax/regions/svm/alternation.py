"""SVMs from image tags: train, relabel the regions, and train again."""

from collections.abc import Callable

import numpy as np

from jcseg_jax.regions.svm.problem import FeatureMatrix, score_blocks
from jcseg_jax.regions.svm.training import Svms
from jcseg_jax.runtime.devices import THIS_HOST, Devices

MAX_ROUNDS = 6
# Once a relabelling moves fewer regions than this, further rounds only entrench its mistakes.
_SETTLED = 0.1


def relabel(targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each region becomes positive for the best of its image's tags only. Negatives stay."""
    tagged = targets >= 0
    best = np.where(tagged, scores, -np.inf).argmax(axis=1)
    return np.where(tagged, best[:, None] == np.arange(targets.shape[1]), -1).astype(np.int8)


def alternate(
    features: FeatureMatrix,
    targets: np.ndarray,
    train: Callable[[np.ndarray, np.ndarray | None], Svms],
    rounds: int | None = None,
    devices: Devices = THIS_HOST,
) -> tuple[Svms, np.ndarray, int]:
    """The last SVMs, the targets that they were trained on, and the number of relabellings.

    `targets` comes from `by_tags`, and `train(targets, start)` solves from a warm start. Without
    `rounds`, it stops when a relabelling finds the labels settled.
    """
    svms, initial = train(targets, None), targets
    limit = MAX_ROUNDS if rounds is None else rounds
    for done in range(limit):
        fresh, first = np.empty_like(targets), 0
        for scores in score_blocks(svms.weights, features):
            rows = slice(first, first + len(scores))
            fresh[rows], first = relabel(targets[rows], scores), rows.stop
        # A class that wins no region anywhere would be lost for good, so it starts again.
        lost = devices.total((fresh > 0).sum(axis=0)) == 0
        fresh[:, lost] = initial[:, lost]
        moved, total = devices.total(np.array([(fresh != targets).any(axis=1).sum(), len(fresh)]))
        if rounds is None and done and moved < _SETTLED * total:
            return svms, targets, done
        svms, targets = train(fresh, svms.weights), fresh
    return svms, targets, limit
