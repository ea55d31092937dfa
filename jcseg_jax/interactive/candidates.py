"""The pixels that questions are drawn from: some of a few images at a time, with their features."""

import threading
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.answers import Place
from jcseg_jax.errors import InputError
from jcseg_jax.heads.linear.rows import features_among, spots_of
from jcseg_jax.interactive.encodings import Encoded
from jcseg_jax.interactive.images import Images

# Questions begin in so many images, reach a further one after every few, and leave the earliest.
_FIRST_IMAGES, _QUESTIONS_OF_AN_IMAGE, _MOST_IMAGES = 16, 4, 32
_PIXELS = 32_000  # of all those images
_SHARP = 64  # the step across a pixel, of 255, from which it is too mixed to tell
_LARGEST = (1 << 22, 1 << 20, 1 << 20)  # of the images' number, rows and columns
_AROUND = np.argwhere(np.ones((3, 3))) - 1


class Candidates(NamedTuple):
    places: np.ndarray  # (pixels, 3): image, row and column
    features: np.ndarray
    channels: list[int]  # of the backbone's maps

    def are_among(self, places: Collection[Place]) -> np.ndarray:
        ours = np.ravel_multi_index(self.places.T, _LARGEST)
        return np.isin(
            ours, np.ravel_multi_index(np.array([*places], int).reshape(-1, 3).T, _LARGEST)
        )


class Survey:
    """Its memory, and its work for a question, do not grow with the folder."""

    def __init__(self, images: Images, encode: Callable[[int], Encoded], seed: int) -> None:
        self._images, self._encode, self._seed = images, encode, seed
        self._order = np.random.default_rng(seed).permutation(len(images)).tolist()
        self._kept: Candidates | None = None
        self._lock, self._reach, self._failure = threading.Lock(), 0, ""

    def candidates(
        self, questions: int, most_new: int | None, without: Collection[int]
    ) -> Candidates | None:
        """For when there have been so many `questions`. `most_new` images are encoded at most."""
        with self._lock:
            self._reach = max(self._reach, _FIRST_IMAGES + questions // _QUESTIONS_OF_AN_IMAGE)
            self._order = [index for index in self._order if index not in without]
            parts = [self._kept] if self._kept else []
            earlier = set(self._kept.places[:, 0].tolist() if self._kept else ())
            seen, new = earlier & set(self._order), 0
            while lacking := [index for index in self._window if index not in seen]:
                if seen and most_new is not None and new >= most_new:
                    break
                if drawn := self._drawn(lacking[-1]):
                    parts, seen, new = [*parts, drawn], seen | {lacking[-1]}, new + 1
                else:
                    self._order.remove(lacking[-1])
            if not self._order and self._failure:
                raise InputError(self._failure)
            latest = [index for index in self._order if index in seen][-_MOST_IMAGES:]
            if set(latest) != earlier:
                self._kept = _of_images(parts, latest) if latest else None
            return self._kept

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
        channels = next(iter(encoded.values())).channels
        return Candidates(np.insert(pixels, 0, index, axis=1), features, channels)


def _of_images(parts: list[Candidates], images: list[int]) -> Candidates:
    marks = [np.isin(part.places[:, 0], images) for part in parts]
    rows = (
        (part.places[kept], part.features[kept]) for part, kept in zip(parts, marks, strict=True)
    )
    places, features = map(np.concatenate, zip(*rows, strict=True))
    return Candidates(places, features, parts[0].channels)


def off_edges(rgb: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """One on a sharp edge moves to its flattest neighbour, which in a thin line is the middle.

    Others stay, as a model that learns only the middles of faint lines draws them too thin.
    """
    last = np.array(rgb.shape[:2]) - 1
    choices = (pixels[:, None] + _AROUND).clip(0, last)
    windows = (choices[:, :, None] + _AROUND).clip(0, last)
    steps = _AROUND.T.astype(np.float32) / 3 @ rgb[windows[..., 0], windows[..., 1]]
    steps = np.linalg.norm(steps, axis=2).mean(axis=2)
    flattest = choices[np.arange(len(pixels)), steps.argmin(axis=1)]
    return np.where(steps[:, len(_AROUND) // 2, None] > _SHARP, flattest, pixels)
