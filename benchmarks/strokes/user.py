"""A simulated user, who always paints into the largest error."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage
from skimage.measure import label as connected_components

from benchmarks.scribbles import stroke_through


def painting(
    mask: np.ndarray, answer: Callable[[np.ndarray], np.ndarray], seed: int
) -> Iterator[np.ndarray]:
    """The tool's answer after each stroke, until it has no error left."""
    random, strokes = np.random.default_rng(seed), np.full(mask.shape, -1, np.int16)
    found = strokes
    while (wrong := (found != mask) & (mask >= 0)).any():
        parts = connected_components(np.where(wrong, mask + 1, 0))
        largest = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
        deepest = int(ndimage.distance_transform_edt(np.pad(largest, 1))[1:-1, 1:-1].argmax())
        label = mask.flat[deepest]
        strokes[stroke_through(deepest, mask.shape, random) & (mask == label)] = label
        strokes.flat[deepest] = label
        yield (found := np.where(strokes >= 0, strokes, answer(strokes)))
