"""Generated cells, of which some touch."""

import numpy as np


def discs(shape, circles):
    """Numbered from 1. Where two overlap, the nearer centre wins."""
    y, x = np.indices(shape)
    depths = np.array([radius - np.hypot(y - cy, x - cx) for cy, cx, radius in circles])
    return (1 + depths.argmax(axis=0)) * (depths.max(axis=0) > 0)


def cells(seed):
    """An image, and its mask of six numbered cells, with two pairs among them."""
    random, circles = np.random.default_rng(seed), []
    for place, (y, x) in enumerate(random.permutation([(24, 24), (24, 72), (72, 24), (72, 72)])):
        angle = random.uniform(0, np.pi)
        for step in (-7, 7) if place < 2 else (0,):
            circles.append(
                (y + step * np.sin(angle), x + step * np.cos(angle), random.uniform(8, 9))
            )
    mask = discs((96, 96), circles)
    image = 40 + 150 * (mask > 0) + random.normal(0, 8, mask.shape)
    return image.clip(0, 255).astype(np.uint8), mask
