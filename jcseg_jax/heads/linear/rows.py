"""The cells that the linear head learns from, with their features."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import skimage  # Its parts load on first use.

from jcseg_jax.features.maps import STRIDES, FeatureMaps, interpolated
from jcseg_jax.features.tiles import FLIPS, GRID_STEP
from jcseg_jax.heads.linear.filters import band_maps

ROWS = 4096  # labelled ones, in a quick fit
_PATCH = 16 // GRID_STEP  # Cells that lie closer than this tell much the same.


class Quota(NamedTuple):
    """The most rows that one tile gives."""

    of_a_class: int = 200
    anywhere: int = 512

    @classmethod
    def among(cls, tiles: int, classes_in_tiles: int, size: int) -> "Quota":
        """For about twice `size` labelled rows from all tiles, so that rare classes have enough."""
        wanted = 2 * size // max(classes_in_tiles, 1), size // 2 // tiles
        return cls(*np.clip(wanted, 2, cls()).tolist())


class Rows(NamedTuple):
    features: np.ndarray  # (rows, channels): the backbone's, then those of `band_maps`
    labels: np.ndarray
    anywhere: np.ndarray  # whether it was drawn from the whole tile, and so may have no label
    images: np.ndarray
    strokes: np.ndarray  # a number for each connected part of a class
    patches: np.ndarray  # its share in its patch's rows of that class

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(column[rows] for column in self))


def rows_of(
    views: Sequence[FeatureMaps],
    labels: np.ndarray,
    image: int,
    random: np.random.Generator,
    quota: Quota,
    numbers: np.ndarray | None = None,
) -> Rows:
    """Of one tile. Its views, in the order of `FLIPS`, describe the rows in turn.

    `numbers` are those of the cells' strokes, if a stroke may go on in another tile.
    """
    flat = labels.ravel()
    labelled = np.flatnonzero(flat >= 0)
    groups = [labelled[flat[labelled] == label] for label in np.unique(flat[labelled])]
    parts = [random.choice(own, min(quota.of_a_class, len(own)), replace=False) for own in groups]
    cells = np.concatenate([random.choice(flat.size, quota.anywhere), *parts])
    points = np.stack(np.divmod(cells, labels.shape[1]), axis=1)
    anywhere = np.arange(len(cells)) < quota.anywhere
    keys = np.column_stack([points // _PATCH, flat[cells], anywhere])
    _, patch, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)

    turns = [np.arange(first, len(cells), len(views)) for first in range(len(views))]
    seen = [
        features_at(maps, np.where(np.isin([0, 1], axes), labels.shape - own - 1, own))
        for maps, axes, own in zip(views, FLIPS, (points[turn] for turn in turns), strict=False)
    ]
    strokes = (stroke_numbers(labels) if numbers is None else numbers).ravel()[cells]
    columns = flat[cells], anywhere, np.full(len(cells), image), strokes, 1 / sizes[patch.ravel()]
    return Rows(np.concatenate(seen), *(column[np.concatenate(turns)] for column in columns))


def stroke_numbers(labels: np.ndarray) -> np.ndarray:
    return skimage.measure.label(labels, background=-1)


def features_at(maps: FeatureMaps, cells: np.ndarray) -> np.ndarray:
    places, own = GRID_STEP * cells, zip(_band_maps(maps.bands), STRIDES, strict=True)
    filters = [interpolated(np.asarray(grid), places / stride) for grid, stride in own]
    return np.hstack([maps.at(places), *filters])


def selected(parts: Sequence[Rows], size: int) -> tuple[Rows, Rows]:
    """At most `size` labelled rows of all parts, and half as many of those from anywhere."""
    labels, anywhere, images = (
        np.concatenate(column) for column in zip(*(part[1:4] for part in parts), strict=True)
    )
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])

    def some(marks: np.ndarray, keys: np.ndarray, count: int) -> Rows:
        rows = np.flatnonzero(marks)[balanced(keys[marks], images[marks], count)]
        pieces = zip(
            parts, np.split(rows, np.searchsorted(rows, starts[1:-1])), starts, strict=False
        )
        return joined([part.take(own - start) for part, own, start in pieces])

    return some(~anywhere, labels, size), some(anywhere, 0 * labels, size // 2)


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def balanced(labels: np.ndarray, images: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of these rows: as many of each class as it has, from each image in turn."""
    order = np.random.default_rng(0).permutation(len(labels))
    for keys in (images * (int(labels.max()) + 1) + labels, labels):
        order = order[np.argsort(keys[order], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
        order = order[np.argsort(ranks, kind="stable")]
    return np.sort(order[:count])


_band_maps = jax.jit(band_maps)
