"""Turns an image's boxes into outlines with SAM.

Each box is cut out with its surroundings, turned upright and scaled to a cell of a collage. So SAM
sees a tiny object in a large image as well as any other, and one encoding serves up to 64 boxes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageStat

from jcseg_jax.backbones.sam.outliner import SIDE, SOURCE, Outliner
from jcseg_jax.config.data import VOID
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.shapes.spans import Spans

_CONTEXT, _MOST_ZOOM, _MOST_ASPECT = 2, 8, 4  # a cell shows twice its box's longer side
_GRIDS = (1, 2, 4, 8)  # cells across a collage
_LEAST_CELL = 4 / 3  # in its box's longer sides, unless that leaves room for fewer than four
# Between these logits, a pixel of a box is about as often part of the object as it is not.
_OUTSIDE, _DOUBTFUL, _INSIDE = -3.0, -1.0, 1.0
_LEAST_REACH = 0.6  # of each side of its box, or else the outline has missed part of the object
# A box is blank if it varies by less than this share of its image's spread, and if it differs from
# its surroundings by less than this share of their own.
_FLAT, _INDISTINCT = 0.1, 0.3
KEY = f"boxes 2 {SOURCE}"  # for a cache; count up when the same boxes get other outlines


class _Frame(NamedTuple):
    """The smallest rectangle around a box's pixels. Pairs are x and y."""

    centre: np.ndarray
    axes: np.ndarray  # its directions, as columns
    sides: np.ndarray

    def steps(self, cell: int) -> np.ndarray:
        """The sides of a cell's pixel, in the image's pixels. A thin box is widened."""
        shown = _CONTEXT * np.minimum(self.sides.max(), _MOST_ASPECT * self.sides)
        return np.maximum(shown / cell, 1 / _MOST_ZOOM)

    def to_image(self, cell: int) -> np.ndarray:
        """The affine map from a cell's pixels."""
        linear = self.axes * self.steps(cell)
        return np.vstack([np.c_[linear, self.centre - linear.sum(axis=1) * cell / 2], [0, 0, 1]])


def outline_boxes(outliner: Outliner, image: Rendering, boxes: Sequence[Spans]) -> np.ndarray:
    """Each pixel's box, counted from 1, with 0 for none and VOID where that is in doubt.

    Args:
        outliner: SAM.
        image: What the boxes were drawn on.
        boxes: Their pixels. Where two outlines overlap, the later one wins.

    Example:
        is_first_object = outline_boxes(Outliner.load(), image, boxes) == 1
    """
    colours, width = _colours(image, boxes), image.shape[1]
    picture, spread = Image.fromarray(colours), _moments(colours)[1]
    frames = [_frame_of(box, width) for box in boxes]
    cells, owners = dict(_logits(outliner, picture, frames)), np.zeros(image.shape, np.int32)
    for index, box in enumerate(boxes):
        logits, to_image = cells[index]
        rows, columns = np.divmod(places := box.places(), width)
        top, left = rows.min(), columns.min()
        from_bounds = np.linalg.solve(to_image, [[1, 0, left], [0, 1, top], [0, 0, 1]])
        size = columns.max() + 1 - left, rows.max() + 1 - top
        values = np.asarray(_warped(Image.fromarray(logits), from_bounds, size))
        values = values[rows - top, columns - left]
        if _is_blank(colours, Window(top, left, *size[::-1]), spread):
            values = np.full_like(values, _DOUBTFUL)  # SAM would invent an object.
        owners.put(places[values > _OUTSIDE], VOID)
        owners.put(places[values > _INSIDE], index + 1)
    return owners


def _is_blank(colours: np.ndarray, box: Window, image_spread: float) -> bool:
    margin = 1 + min(box.shape) // 4
    top, left = max(0, box.top - margin), max(0, box.left - margin)
    mean, spread = _moments(colours[top : box.bottom + margin, left : box.right + margin])
    contrast = np.linalg.norm(_moments(colours[box.slices()])[0] - mean)
    return bool(spread <= _FLAT * image_spread and contrast <= _INDISTINCT * spread)


def _moments(colours: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean colour, and the root of the mean squared distance from it."""
    statistics = ImageStat.Stat(Image.fromarray(colours))
    return np.array(statistics.mean), math.sqrt(max(0, sum(statistics.var)))


def _logits(
    outliner: Outliner, picture: Image.Image, frames: list[_Frame]
) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray]]]:
    """By each box's index: the logits of its cell, and the map from those to the image."""
    waiting = sorted(range(len(frames)), key=lambda index: -frames[index].sides.max())
    while waiting:
        room = max(2, SIDE / (_LEAST_CELL * frames[waiting[0]].sides.max()))
        grid = max(n for n in _GRIDS if n <= room and (n // 2) ** 2 < len(waiting))
        chosen, waiting, cell = waiting[: grid**2], waiting[grid**2 :], SIDE // grid
        collage, prompts = Image.new("RGB", (SIDE, SIDE)), []
        corners = [np.multiply(divmod(place, grid), cell) for place in range(len(chosen))]
        for index, (top, left) in zip(chosen, corners, strict=True):
            collage.paste(_cut(picture, frames[index], cell), (left, top))
            half = (frames[index].sides / frames[index].steps(cell))[::-1] / 2
            prompts.append(np.r_[-half, half] + cell / 2 + [top, left] * 2)
        answers = outliner.outline_boxes(outliner.encode(np.asarray(collage)), np.array(prompts))
        for index, corner, prompt, outlines in zip(chosen, corners, prompts, answers, strict=True):
            # The alternatives' mean is as good as the best, and is low where they disagree.
            logits = outlines.coarse.mean(axis=0)
            stride = SIDE // len(logits)
            is_object = _part(logits, prompt / stride) > _DOUBTFUL
            logits = _part(logits, np.r_[corner, corner + cell] / stride).copy()
            if min(is_object.any(axis=0).mean(), is_object.any(axis=1).mean()) < _LEAST_REACH:
                logits = logits.clip(min=_DOUBTFUL)
            yield index, (logits, frames[index].to_image(cell) * [stride, stride, 1])


def _frame_of(box: Spans, width: int) -> _Frame:
    filled = box.starts < box.ends
    rows, columns = np.divmod(np.r_[box.starts[filled], box.ends[filled] - 1], width)
    turns = np.exp(1j * np.radians(sorted(range(-45, 45), key=abs)))
    points = (columns + 0.5 + 1j * (rows + 0.5)) / turns[:, None]
    low, high = (np.c_[end(points.real, 1), end(points.imag, 1)] for end in (np.min, np.max))
    best = np.argmin(np.prod(high - low + 1, axis=1))
    cos, sin = turns[best].real, turns[best].imag
    axes = np.array([[cos, -sin], [sin, cos]])
    return _Frame(axes @ (low + high)[best] / 2, axes, (high - low + 1)[best])


def _cut(picture: Image.Image, frame: _Frame, cell: int) -> Image.Image:
    finer = min(math.ceil(frame.steps(cell).max()), 4)  # against aliasing
    to_image = frame.to_image(cell) / [finer, finer, 1]
    return _warped(picture, to_image, (finer * cell,) * 2).reduce(finer)


def _warped(picture: Image.Image, source: np.ndarray, size: tuple[int, int]) -> Image.Image:
    numbers = source[:2].ravel().tolist()
    return picture.transform(size, Image.Transform.AFFINE, numbers, Image.Resampling.BILINEAR)


def _part(grid: np.ndarray, box: np.ndarray) -> np.ndarray:
    return grid[int(box[0]) : math.ceil(box[2]), int(box[1]) : math.ceil(box[3])]


def _colours(image: Rendering, boxes: Sequence[Spans]) -> np.ndarray:
    """Of more than three bands, those in which the boxes stand out most."""
    if (bands := image.bands()) is None or bands.shape[2] <= 3:
        return image.rgb
    pixels = np.nan_to_num(bands).reshape(-1, bands.shape[2])
    inside = pixels[np.concatenate([box.places() for box in boxes])]
    contrasts = np.abs(inside.mean(axis=0) - pixels.mean(axis=0)) / (pixels.std(axis=0) + 1e-6)
    best = np.argsort(-contrasts)[:3]
    best = np.where(contrasts[best] > contrasts.max() / 2, best, best[0])
    return (255 * pixels[:, best].clip(0, 1)).astype(np.uint8).reshape(image.rgb.shape)
