"""Tells labels from pictures by their pixels."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.rasters.stacks import slices_of
from jcseg_jax.errors import InputError

Item = TypeVar("Item")
_FEW_VALUES = 8  # no picture has so few
_MAX_TEXTURE = 0.05  # the share of a mask that may lie in textured areas
_MIN_FLAT = 0.25
_MAX_PEAKS, _PEAK_GAP, _NOISE = 32, 48, 16
_MAX_SIDE = 1024
_SAMPLED_FILES = 5


def spaced(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many of the items, from all over."""
    count = min(len(items), most)
    return [items[index * len(items) // count] for index in range(count)]


def looks_like_labels(values: np.ndarray, places: np.ndarray, lossy: bool) -> bool:
    """Labels are flat but for their edges, or but for the noise of a compression.

    `values` are the distinct pixels, (distinct, channels), and `places` (H, W) index them.
    """
    if len(values) <= _FEW_VALUES or min(places.shape) < 2:
        return True
    step = -(-max(places.shape) // _MAX_SIDE)
    own = places[:-1:step, :-1:step]
    flat = (own == places[1::step, :-1:step]) & (own == places[:-1:step, 1::step])
    if not lossy and _texture(~flat) < _MAX_TEXTURE:
        return True
    if lossy and _is_black_and_white(values[own].mean(axis=-1)):
        return True
    peaks = _peaks(values, own, flat)
    if np.ptp(values, axis=0).max() < 100 or flat.mean() < _MIN_FLAT or not peaks:
        return False
    near = np.any([np.abs(values - peak).max(axis=1) <= _NOISE for peak in peaks], axis=0)
    return _texture(~near[own]) < _MAX_TEXTURE


def hold_labels(files: Sequence[Path]) -> bool:
    """Whether most of a few of the files look like labels."""
    votes, sampled = list[bool](), spaced(files, _SAMPLED_FILES)
    for path in sampled:
        if 2 * max(votes.count(True), votes.count(False)) > len(sampled):
            break
        with contextlib.suppress(InputError):
            mask = read_stored(_middle(path), thinned=_in_pairs)
            places = mask.paint(np.arange(len(mask.pixels), dtype=np.int32))
            votes.append(looks_like_labels(mask.pixels, places, bool(mask.lossy)))
    return 2 * sum(votes) > len(votes)


def _middle(path: Path) -> Path:
    slices = slices_of(path)
    return slices[len(slices) // 2]


def _in_pairs(values: np.ndarray) -> np.ndarray:
    """Only the rows and columns that `looks_like_labels` compares."""
    if (step := -(-max(values.shape[:2]) // _MAX_SIDE)) < 3:
        return values
    rows, columns = (np.flatnonzero(np.arange(side) % step < 2) for side in values.shape[:2])
    return values[rows][:, columns]


def _is_black_and_white(greys: np.ndarray) -> bool:
    """In a small JPEG, ringing leaves nothing flat."""
    dark, middle, bright = np.histogram(greys, (0, 64, 192, 256))[0]
    return bool(4 * middle < min(dark, bright) and not 32 < np.median(greys) < 224)


def _texture(busy: np.ndarray) -> float:
    """The share of the area in which nearly all pixels are busy, as they are not along an edge."""
    from scipy import ndimage  # Slow to import.

    return float((ndimage.uniform_filter(busy.astype(np.float32), 9) > 0.75).mean())


def _peaks(values: np.ndarray, places: np.ndarray, flat: np.ndarray) -> list[np.ndarray]:
    """The values that fill areas, without their near copies."""
    counts = np.bincount(places.ravel(), minlength=len(values))
    inner = np.bincount(places[flat], minlength=len(values))
    left = np.flatnonzero(inner > counts / 4)
    left, peaks = left[np.argsort(-inner[left])], list[np.ndarray]()
    while len(left) and len(peaks) < _MAX_PEAKS:
        peaks.append(values[left[0]])
        left = left[np.abs(values[left] - peaks[-1]).max(axis=1) >= _PEAK_GAP]
    return peaks
