"""Small generated scenes with two common classes and three rare ones. Nothing is downloaded."""

from functools import cache

import numpy as np
from PIL import Image, ImageDraw

CLASSES = ("sky", "grass", "gravel", "wall", "pond", "sign", "balloon")
THIN_CLASSES = ("pole", "wire", "crack")
_SIDE = 128
# Each class's texture among scikit-image's, and its colour. Some colours nearly coincide.
_LOOKS = {
    "sky": ("moon", (150, 185, 230)),
    "grass": ("grass", (95, 140, 75)),
    "gravel": ("gravel", (140, 130, 115)),
    "wall": ("brick", (165, 105, 85)),
    "pond": ("moon", (85, 135, 165)),
    "sign": ("gravel", (205, 160, 70)),
    "balloon": ("moon", (205, 110, 130)),
    "pole": ("moon", (200, 200, 205)),
    "wire": ("moon", (60, 65, 80)),
    "crack": ("gravel", (70, 62, 55)),
}


def scene(split: int, index: int, thin_things: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """An RGB image and its indices into `CLASSES`, the same on every call.

    Args:
        split: Which series of scenes. The demo trains on 0 and tests on 1.
        index: The scene's place in that series.
        thin_things: Whether to add the `THIN_CLASSES`, which follow the others.

    Example:
        >>> image, labels = scene(0, 0)
        >>> image.shape, labels.shape
        ((128, 128, 3), (128, 128))
    """
    random = np.random.default_rng([split, index])
    canvas = _lay_out(random)
    if thin_things:
        _add_thin_things(random, canvas)
    labels = np.asarray(canvas).astype(np.int16)
    image = np.zeros((_SIDE, _SIDE, 3))
    for label in np.unique(labels):
        texture, colour = _LOOKS[(CLASSES + THIN_CLASSES)[label]]
        top, left = random.integers(0, 256 - _SIDE, 2)
        grain = _texture(texture)[top : top + _SIDE, left : left + _SIDE, None]
        painted = (colour + random.normal(0, 14, 3)) * (1 + 0.4 * grain)
        image[labels == label] = painted[labels == label]
    image = image * random.uniform(0.75, 1.15) + random.normal(0, 4, image.shape)
    return image.clip(0, 255).astype(np.uint8), labels


def _lay_out(random: np.random.Generator) -> Image.Image:
    ground = CLASSES.index("grass" if random.random() < 0.6 else "gravel")
    canvas = Image.new("L", (_SIDE, _SIDE), ground)
    pen = ImageDraw.Draw(canvas)
    left, right = random.integers(40, 80, 2).tolist()
    # Some scenes look at the ground: a class in every image cannot be learned from tags.
    if random.random() < 0.7:
        pen.polygon([(0, 0), (_SIDE, 0), (_SIDE, right), (0, left)], CLASSES.index("sky"))
    x, y = random.integers(10, 80, (2, 4)).tolist()
    if random.random() < 0.45:
        pen.rectangle((x[0], 20 + y[0] // 3, x[0] + 44, 88), CLASSES.index("wall"))
    if random.random() < 0.3:
        pen.ellipse((x[1], 96 + y[1] // 8, x[1] + 40, 114 + y[1] // 8), CLASSES.index("pond"))
    if random.random() < 0.25:
        pen.regular_polygon((x[2] + 20, 50 + y[2] // 2, 12), 3, fill=CLASSES.index("sign"))
    if random.random() < 0.2:
        pen.circle((x[3] + 20, 10 + y[3] // 3), 8, CLASSES.index("balloon"))
    return canvas


def _add_thin_things(random: np.random.Generator, canvas: Image.Image) -> None:
    pen, (pole, wire, crack) = ImageDraw.Draw(canvas), range(len(CLASSES), len(_LOOKS))
    if random.random() < 0.6:
        walk = np.cumsum(random.normal((9, 0), (3, 4), (9, 2)), axis=0)
        pen.line((walk + random.uniform((0, 95), (50, 115))).ravel().tolist(), crack, 2)
    if random.random() < 0.6:
        x, top, sag = random.uniform((25, 12, 5), (103, 35, 14)).tolist()
        along = np.linspace(-1, 1, 41)
        across = np.interp(along, (-1, 0, 1), (-20, x, _SIDE + 20))
        curve = np.column_stack([across, top + 3 + sag * np.abs(np.sin(np.pi * along))])
        pen.line(curve.ravel().tolist(), wire, 2)
        pen.line((x, top, x + random.normal(0, 3), 92), pole, 3)


@cache
def _texture(name: str) -> np.ndarray:
    import skimage.data  # Slow to import, and only the demo needs it.

    pixels = getattr(skimage.data, name)().astype(float)
    pixels = pixels.reshape(256, 2, 256, 2).mean(axis=(1, 3))
    return pixels / pixels.mean() - 1
