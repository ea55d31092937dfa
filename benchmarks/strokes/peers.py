"""What people use today: ilastik's method, and scikit-image's random walker."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from skimage.feature import multiscale_basic_features
from skimage.segmentation import random_walker
from sklearn.ensemble import RandomForestClassifier

from jcseg_jax.runtime.threads import cores

WALKER_BETA = 5000  # The best of 10 to 50,000 on the tuning tasks.
_MOST_ROWS = 24_000


def filter_bank(image: np.ndarray) -> np.ndarray:
    """Of one channel if the image is grey, which is three times as fast."""
    bands = image[..., :1] if (image == image[..., :1]).all() else image
    bank = multiscale_basic_features(
        bands, sigma_min=0.7, sigma_max=11.2, num_sigma=5, channel_axis=-1, workers=cores()
    )
    return bank.astype(np.float32)


class Forest:
    """100 trees on the filter banks of the labelled pixels, on all cores."""

    def __init__(self, banks: Iterable[np.ndarray], labels: Sequence[np.ndarray]) -> None:
        random, parts, truth = np.random.default_rng(0), [], []
        for bank, own in zip(banks, labels, strict=True):
            kept = random.permutation(np.flatnonzero(own >= 0))[: _MOST_ROWS // len(labels)]
            parts.append(bank.reshape(own.size, -1)[kept])
            truth.append(own.flat[kept])
        self.width = max(part.shape[1] for part in parts)
        self.trees = RandomForestClassifier(100, n_jobs=cores(), random_state=0)
        self.trees.fit(np.concatenate([*map(self._widened, parts)]), np.concatenate(truth))

    def predict(self, bank: np.ndarray) -> np.ndarray:
        rows = self._widened(bank.reshape(-1, bank.shape[2]))
        return self.trees.predict(rows).reshape(bank.shape[:2])

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        """For sets that mix grey and colour images."""
        if rows.shape[1] > self.width:
            return rows.reshape(len(rows), -1, self.width).mean(axis=1)
        return np.tile(rows, self.width // rows.shape[1])


def walker(image: np.ndarray, strokes: np.ndarray, beta: float = WALKER_BETA) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of probabilities a hair outside 0 to 1
        return random_walker(image.mean(axis=2) / 255, strokes + 1, beta, mode="bf") - 1
