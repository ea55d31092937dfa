"""Fits the linear head to all hosts' tiles."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import ROWS, Quota, Rows, joined, rows_of
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.training.pixels.tiling import ImageTile, mirrored
from jcseg_jax.training.run import Run

_FEW_IMAGES, _MANY_ROWS = 8, 4 * ROWS


class LinearHeads(NamedTuple):
    early: Linear  # that has seen no validation image
    final: Linear


def train_linear(
    run: Run, tiles: Sequence[ImageTile], views: int, validation: np.ndarray
) -> LinearHeads:
    fit = fitter(run, tiles, views, ROWS if len(validation) < _FEW_IMAGES else _MANY_ROWS)
    early = fit(~validation, None)
    return LinearHeads(early, fit(validation | True, early) if validation.any() else early)


def fitter(
    run: Run, tiles: Sequence[ImageTile], views: int, size: int
) -> Callable[[np.ndarray, Linear | None], Linear]:
    """A function that fits `size` rows of the marked images, from a start."""
    devices = run.devices
    present = devices.gather(np.array([one.counts for one in tiles]) > 0)
    quota = Quota.among(len(present), int(present.sum()), size)

    def draw(one: ImageTile) -> Rows:
        random = np.random.default_rng([run.config.seed, one.image, one.tile.top, one.tile.left])
        maps = [view.source() for view in mirrored([one], views)]
        return rows_of(maps, one.grid_labels(), one.image, random, quota)

    own = joined(list(map_in_threads(draw, tiles)))
    rows = Rows(*(devices.gather_in_order(column, own.images) for column in own))
    channels, classes = tiles[0].source().channels, present.shape[1]

    def fit(marks: np.ndarray, start: Linear | None) -> Linear:
        part = rows.take(np.flatnonzero(marks[rows.images]))
        softmax = Linear.of_rows([part], channels, classes, start, size).softmax
        return Linear.of(jax.tree.map(devices.of_first_host, softmax), sum(channels))

    return fit
