"""Scribbles, generated from a full mask."""

import numpy as np
from PIL import Image, ImageDraw

STROKES, WIDTH, LENGTH = 3, 5, 1 / 8


def scribbled(labels: np.ndarray, seed: int, strokes: int = STROKES) -> np.ndarray:
    """For each class: straight strokes through random pixels of it, clipped to it. -1 elsewhere."""
    random, result = np.random.default_rng(seed), np.full(labels.shape, -1, np.int16)
    for label in np.unique(labels[labels >= 0]):
        inside = labels == label
        for place in random.choice(np.flatnonzero(inside), strokes):
            result[stroke_through(place, labels.shape, random) & inside] = label
    return result


def stroke_through(place: int, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """At a random angle. Pixels are counted row by row."""
    centre, angle = np.array(divmod(place, shape[1]))[::-1], random.uniform(0, np.pi)
    reach = LENGTH * max(shape) / 2 * np.array([np.cos(angle), np.sin(angle)])
    canvas = Image.new("1", shape[::-1])
    ImageDraw.Draw(canvas).line([*(centre - reach), *(centre + reach)], 1, WIDTH)
    return np.asarray(canvas)
