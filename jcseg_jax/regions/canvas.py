"""Places an image and its regions on one of a few canvas shapes, to bound compilations."""

import numpy as np
from PIL import Image

from jcseg_jax.features.tiles import canvas_shape
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.runtime.kernels import njit

CELL = 8


def to_canvas(image: np.ndarray, size: int) -> np.ndarray:
    height, width = canvas_shape(image.shape[0], image.shape[1], size)
    return np.asarray(Image.fromarray(image).resize((width, height), Image.Resampling.BICUBIC))


def place_regions(forest: Forest, canvas: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The boxes and masks of a `RegionBatch` that holds all of the forest's regions."""
    rows, columns = canvas[0] // CELL, canvas[1] // CELL
    boxes = forest.boxes / np.tile(forest.superpixels.shape, 2)
    cover = _cover(forest.superpixels, forest.num_superpixels, rows, columns)
    return boxes.astype(np.float32), forest.sum_up(cover).reshape(-1, rows, columns)


@njit()
def _cover(superpixels: np.ndarray, count: int, rows: int, columns: int) -> np.ndarray:
    """The share of the image that each superpixel has in each cell, by pixel centres."""
    height, width = superpixels.shape
    cover = np.zeros((count, rows * columns), np.float32)
    column_of = (2 * np.arange(width) + 1) * columns // (2 * width)
    share = np.float32(1 / superpixels.size)
    for y in range(height):
        row = (2 * y + 1) * rows // (2 * height)
        for x in range(width):
            cover[superpixels[y, x], row * columns + column_of[x]] += share
    return cover
