"""Label maps as pictures."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jcseg_jax.data.colours import palette
from jcseg_jax.data.images import resize_labels, shrink_image

_OVERLAY_SIDE, _NUMBERED_SIDE = 1600, 1000
_LEAST_NUMBERED = 60  # pixels of the picture, below which numbers would cover each other


def colour(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.concatenate([palette(classes), np.zeros((1, 3), np.uint8)])[labels]


def small_overlay(image: np.ndarray, labels: np.ndarray) -> Image.Image:
    small = shrink_image(image, _OVERLAY_SIDE)
    colours = colour(resize_labels(labels, small.shape), int(labels.max()) + 1)
    return Image.blend(Image.fromarray(small), Image.fromarray(colours), 0.55)


def with_numbers(overlay: Image.Image, numbers: np.ndarray) -> Image.Image:
    """With the objects' outlines and numbers. A small picture is enlarged to make room."""
    factor = max(1, _NUMBERED_SIDE // max(overlay.size))
    pixels = np.array(overlay).repeat(factor, axis=0).repeat(factor, axis=1)
    numbers = resize_labels(numbers, pixels.shape)
    pixels[1:][numbers[1:] != numbers[:-1]] = pixels[:, 1:][numbers[:, 1:] != numbers[:, :-1]] = 255
    picture, flat = Image.fromarray(pixels), numbers.ravel()
    pen, areas = ImageDraw.Draw(picture), np.bincount(flat)
    ys, xs = (np.bincount(flat, own.ravel()) / areas.clip(1) for own in np.indices(numbers.shape))
    style = {"font": ImageFont.load_default(12), "stroke_width": 1, "stroke_fill": "black"}
    for number in np.flatnonzero(areas[1:] >= _LEAST_NUMBERED) + 1:
        pen.text((xs[number], ys[number]), str(number), "white", anchor="mm", **style)  # type: ignore[arg-type]
    return picture


def label_image(labels: np.ndarray, classes: int) -> Image.Image:
    """A picture whose values are the class indices: palette, or 16-bit grey above 256 classes.

    No-data, which is -1, becomes the highest value.
    """
    if classes > 256 - (labels.min() < 0):
        return Image.fromarray(labels.astype(np.uint16))
    picture = Image.fromarray(labels.astype(np.uint8))
    picture.putpalette(palette(classes).tobytes().ljust(768, b"\0"))
    return picture
