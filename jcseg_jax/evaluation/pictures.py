"""Label maps as pictures."""

import numpy as np
from PIL import Image

from jcseg_jax.data.colours import palette
from jcseg_jax.data.images import resize_labels, shrink_image

_OVERLAY_SIDE = 1600


def colour(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.concatenate([palette(classes), np.zeros((1, 3), np.uint8)])[labels]


def small_overlay(image: np.ndarray, labels: np.ndarray) -> Image.Image:
    small = shrink_image(image, _OVERLAY_SIDE)
    colours = colour(resize_labels(labels, small.shape), int(labels.max()) + 1)
    return Image.blend(Image.fromarray(small), Image.fromarray(colours), 0.55)


def label_image(labels: np.ndarray, classes: int) -> Image.Image:
    """A picture whose values are the class indices: palette, or 16-bit grey above 256 classes.

    No-data, which is -1, becomes the highest value.
    """
    if classes > 256 - (labels.min() < 0):
        return Image.fromarray(labels.astype(np.uint16))
    picture = Image.fromarray(labels.astype(np.uint8))
    picture.putpalette(palette(classes).tobytes().ljust(768, b"\0"))
    return picture
