"""The pixels that questions are drawn from: some of a few images at a time, with their features."""

import threading
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.heads.linear.rows import features_among, spots_of
from jcseg_jax.interactive.encodings import Encoded
from jcseg_jax.interactive.images import Images

# Questions begin in so many images, reach a further one after every few, and leave the earliest.
_FIRST_IMAGES, _QUESTIONS_OF_AN_IMAGE, _MOST_IMAGES = 16, 4, 32
_PIXELS = 32_000  # of all those images
_AROUND = np.argwhere(np.ones((3, 3))) - 1


class Candidates(NamedTuple):
    places: np.ndarray  # (pixels, 3): image, row and column
    features: np.ndarray


class Survey:
    """Its memory, and its work for a question, do not grow with the folder."""

    def __init__(self, images: Images, encode: Callable[[int], Encoded], seed: int) -> None:
        self._images, self._encode, self._seed = images, encode, seed
        self._order = np.random.default_rng(seed).permutation(len(images)).tolist()
        self._kept: dict[int, Candidates] = {}
        self._lock, self._reach, self._failure = threading.Lock(), 0, ""

    def candidates(
        self, questions: int, most_new: int | None, without: Collection[int]
    ) -> list[Candidates]:
        """For when there have been so many `questions`. `most_new` images are encoded at most."""
        with self._lock:
            self._reach = max(self._reach, _FIRST_IMAGES + questions // _QUESTIONS_OF_AN_IMAGE)
            self._order, new = [index for index in self._order if index not in without], 0
            while lacking := [index for index in self._window if index not in self._kept]:
                if self._kept and most_new is not None and new >= most_new:
                    break
                if found := self._drawn(lacking[-1]):
                    self._kept[lacking[-1]], new = found, new + 1
                else:
                    self._order.remove(lacking[-1])
            if not self._order and self._failure:
                raise InputError(self._failure)
            latest = [index for index in self._order[: self._reach] if index in self._kept]
            self._kept = {index: self._kept[index] for index in latest[-_MOST_IMAGES:]}
            return list(self._kept.values())

    @property
    def _window(self) -> list[int]:
        return self._order[: self._reach][-_MOST_IMAGES:]

    def _drawn(self, index: int) -> Candidates | None:
        """None for an image that has no data, or cannot be read."""
        try:
            picture = self._images.read(index)
        except InputError as error:
            self._failure = str(error)
            return None
        random, shape = np.random.default_rng([self._seed, index]), np.array(picture.shape)
        count = _PIXELS // min(len(self._images), _MOST_IMAGES)
        pixels = off_edges(picture.rgb, random.integers(shape, size=(count, 2)))
        if picture.missing is not None:
            around = (pixels[:, None] + _AROUND).clip(0, shape - 1)
            pixels = pixels[~picture.missing[*around.T].any(axis=0)]
        if not len(pixels := np.unique(pixels, axis=0)):
            return None
        encoded = self._encode(index)
        features = features_among(list(encoded), encoded.__getitem__, spots_of(pixels, shape))
        return Candidates(np.insert(pixels, 0, index, axis=1), features)


def off_edges(rgb: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Each moves to its flattest neighbour: off an edge, or to the middle of a thin line."""
    last = np.array(rgb.shape[:2]) - 1
    choices = (pixels[:, None] + _AROUND).clip(0, last)
    windows = (choices[:, :, None] + _AROUND).clip(0, last)
    colours = rgb[windows[..., 0], windows[..., 1]].astype(np.float32)
    slopes = _AROUND.T.astype(np.float32) @ colours
    steepness = np.square(slopes).sum(axis=(2, 3))
    return choices[np.arange(len(pixels)), steepness.argmin(axis=1)]
