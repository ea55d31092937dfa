"""Scribbles, generated from a full mask."""

import numpy as np
from PIL import Image, ImageDraw

STROKES, WIDTH, LENGTH = 3, 5, 1 / 8


def scribbled(labels: np.ndarray, seed: int) -> np.ndarray:
    """For each class: straight strokes through random pixels of it, clipped to it. -1 elsewhere."""
    random, result = np.random.default_rng(seed), np.full(labels.shape, -1, np.int16)
    for label in np.unique(labels[labels >= 0]):
        canvas, inside = Image.new("1", labels.shape[::-1]), labels == label
        for place in random.choice(np.flatnonzero(inside), STROKES):
            centre, angle = np.array(divmod(place, labels.shape[1]))[::-1], random.uniform(0, np.pi)
            reach = LENGTH * max(labels.shape) / 2 * np.array([np.cos(angle), np.sin(angle)])
            ImageDraw.Draw(canvas).line([*(centre - reach), *(centre + reach)], 1, WIDTH)
        result[np.asarray(canvas) & inside] = label
    return result
