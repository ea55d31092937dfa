"""Outlines objects in a session's images, each in a window of a size that suits it."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from jcseg_jax.backbones.sam.alternatives import Outlines, Prompt
from jcseg_jax.backbones.sam.outliner import SIDE, Outliner, View
from jcseg_jax.config.settings import Config
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.runtime.compiler import keeping_compilations

_KEPT_VIEWS = 6
# A window's sides. In the closest, SAM has a logit for each pixel.
_CLOSEST, _WIDEST = SIDE // 4, 4 * SIDE
# A window that would hold most of an image's side holds all of it, which spares encoding others.
_STRETCH = 1.25
# An object is seen badly if it spans less of a window than this.
_SMALL = 1 / 32


class ImageOutliner:
    def __init__(self, images: Images, config: Config) -> None:
        self._images, self._cache = images, config.cache_root
        self._weights, self._lock = config.features.weights, threading.Lock()
        self._view: Callable[[int, Window], View] = lru_cache(_KEPT_VIEWS)(
            partial(_encoded, images, self._weights)
        )

    def masks(self, index: int, inside: Any, outside: Any, box: Any) -> np.ndarray:
        """As `Session.outline`."""
        shape = self._images.shape(index)
        prompt = _checked(shape, inside, outside, box)
        with self._lock, keeping_compilations(self._cache):
            window, outlines = self._in_best_window(index, prompt)
        masks = np.zeros((len(outlines.quality), *shape), bool)
        part = outlines.masks(masks[:, *window.slices()])
        if missing := self._images.missing(index):
            part &= missing.within(window) == 0
        return masks

    def _in_best_window(self, index: int, prompt: Prompt) -> tuple[Window, Outlines]:
        shape, points = self._images.shape(index), np.vstack([prompt.clicks, prompt.corners])

        def outlined(side: int) -> tuple[Window, Outlines]:
            window = _window_around(points, side, shape)
            view = self._view(index, window)
            return window, Outliner.load(self._weights).outline(view, _within(window, prompt))

        side = SIDE
        window, outlines = outlined(side)
        if 2 * _CLOSEST < max(window.shape) > max(outlines.extent().shape) / _SMALL:
            closer = outlined(_CLOSEST)
            return (window, outlines) if _is_cut(*closer, shape) else closer
        while side < _WIDEST and _is_cut(window, outlines, shape):
            window, outlines = outlined(side := 2 * side)
        return window, outlines


def _encoded(images: Images, weights: Any, index: int, window: Window) -> View:
    return Outliner.load(weights).encode(images.read(index).crop(window).filled().rgb)


def _window_around(points: np.ndarray, side: int, shape: Size) -> Window:
    """Of at least that side. Windows lie half a side apart, so that near prompts share one."""
    first, last, whole = points.min(axis=0), points.max(axis=0), np.array(shape)
    while (last - first).max() > side / 2:
        side *= 2
    sides = np.where(whole <= _STRETCH * side, whole, side)
    corner = (np.round((first + last) / side - 1) * side / 2).clip(0, whole - sides)
    return Window(*map(int, [*corner, *sides]))


def _within(window: Window, prompt: Prompt) -> Prompt:
    clicks, count = (prompt.clicks - 0.5 - window[:2]).tolist(), len(prompt.inside)
    box = tuple((prompt.corners - window[:2]).ravel())
    return Prompt(clicks[:count], clicks[count:], box or None)


def _is_cut(window: Window, outlines: Outlines, shape: Size) -> bool:
    """Whether the best outline reaches a side of the window, beyond which the image goes on."""
    extent = outlines.extent()
    reaches = (
        not extent.top,
        not extent.left,
        extent.bottom == window.rows,
        extent.right == window.columns,
    )
    goes_on = window.top, window.left, window.bottom < shape[0], window.right < shape[1]
    return not outlines.limit and bool(np.logical_and(reaches, goes_on).any())


def _checked(shape: Size, inside: Any, outside: Any, box: Any) -> Prompt:
    size = f"the image, which has {shape[0]} rows and {shape[1]} columns"
    clicks = []
    for name, given in (("inside", inside), ("outside", outside)):
        places = np.floor(_numbers(name, given, 2, "a list of (row, column)"))
        for place in places[((places < 0) | (places >= shape)).any(axis=1)]:
            raise InputError(f"{name}: row {place[0]:g}, column {place[1]:g} is not in {size}.")
        clicks.append(list(dict.fromkeys(map(tuple, places.tolist()))))
    for row, column in set(clicks[0]) & set(clicks[1]):
        raise InputError(f"outside: row {row:g}, column {column:g} is also inside. Remove one.")
    if box is None:
        if not clicks[0]:
            raise InputError("Give a pixel inside the object, or a box around it.")
        return Prompt(clicks[0], clicks[1])
    corners = _numbers("box", [box], 4, "(top, left, bottom, right)").reshape(2, 2).clip(0, shape)
    if (corners[0] >= corners[1]).any():
        raise InputError(
            f"box: {box!r} holds no pixel of {size}. Give (top, left, bottom, right), "
            "with the ends excluded."
        )
    return Prompt(clicks[0], clicks[1], tuple(corners.ravel()))


def _numbers(name: str, rows: Any, width: int, expected: str) -> np.ndarray:
    try:
        numbers = np.array([[*row] for row in ([] if rows is None else rows)])
        if numbers.dtype.kind in "iuf" and np.isfinite(numbers).all():
            return numbers.astype(float).reshape(len(numbers), width)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}: expected {expected}, in pixels.")
