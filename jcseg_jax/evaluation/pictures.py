"""Label maps as pictures."""

import numpy as np
import scipy  # Its parts load on first use.
from PIL import Image, ImageDraw, ImageFont

from jcseg_jax.data.colours import palette
from jcseg_jax.data.images import resize_labels, shrink_image

_OVERLAY_SIDE, _NUMBERED_SIDE = 1600, 1000
_LEAST_NUMBERED = 60  # pixels of the picture, below which numbers would cover each other


def colour(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.concatenate([palette(classes), np.zeros((1, 3), np.uint8)])[labels]


def small_overlay(
    image: np.ndarray, labels: np.ndarray, colours: np.ndarray, background: int
) -> Image.Image:
    """The background stays untinted. It is -1 if there is none."""
    small = shrink_image(image, _OVERLAY_SIDE)
    labels = resize_labels(labels, small.shape)
    shown = np.pad(colours, ((0, 1), (0, 0)))[labels]
    if background >= 0:
        shown = np.where((labels == background)[..., None], small, shown)
    return Image.blend(Image.fromarray(small), Image.fromarray(shown), 0.55)


def with_numbers(overlay: Image.Image, numbers: np.ndarray) -> Image.Image:
    """With the objects' outlines and numbers. A small picture is enlarged to make room."""
    factor = max(1, _NUMBERED_SIDE // max(overlay.size))
    pixels = np.array(overlay).repeat(factor, axis=0).repeat(factor, axis=1)
    numbers = resize_labels(numbers, pixels.shape)
    is_edge = np.zeros(numbers.shape, bool)
    is_edge[1:] = numbers[1:] != numbers[:-1]
    is_edge[:, 1:] |= numbers[:, 1:] != numbers[:, :-1]
    pixels[is_edge] = 255
    picture = Image.fromarray(pixels)
    shown = np.flatnonzero(np.bincount(numbers.ravel()) >= _LEAST_NUMBERED)
    # A ring's centre lies in another object, so a number goes where its own is thickest.
    depths = scipy.ndimage.distance_transform_edt(np.pad(~is_edge, 1))[1:-1, 1:-1]
    boxes, pen = scipy.ndimage.find_objects(numbers), ImageDraw.Draw(picture)
    style = {"font": ImageFont.load_default(12), "stroke_width": 1, "stroke_fill": "black"}
    for number in shown[shown > 0]:
        rows, columns = box = boxes[number - 1]
        y, x = divmod(
            np.argmax(depths[box] * (numbers[box] == number)), columns.stop - columns.start
        )
        pen.text((columns.start + x, rows.start + y), str(number), "white", anchor="mm", **style)  # type: ignore[arg-type]
    return picture
