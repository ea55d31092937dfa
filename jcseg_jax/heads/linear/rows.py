"""The cells that the linear head learns from, with their features."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from skimage.measure import label as connected_components

from jcseg_jax.features.maps import STRIDES, FeatureMaps, interpolated
from jcseg_jax.features.tiles import GRID_STEP
from jcseg_jax.heads.linear.filters import band_maps

OF_A_CLASS, ANYWHERE = 200, 512  # rows from one tile, at most
_PATCH = 16 // GRID_STEP  # Cells that lie closer than this tell much the same.


class Rows(NamedTuple):
    features: np.ndarray  # (rows, channels): the backbone's, then those of `band_maps`
    labels: np.ndarray
    anywhere: np.ndarray  # whether it was drawn from the whole tile, and so may have no label
    images: np.ndarray
    strokes: np.ndarray  # a number for each connected part of a class in a tile
    patches: np.ndarray  # its share in its patch's rows of that class

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(column[rows] for column in self))


def rows_of(
    maps: FeatureMaps,
    labels: np.ndarray,
    image: int,
    random: np.random.Generator,
    share: float = 1.0,
) -> Rows:
    """Of one tile. Among many tiles, each gives a `share` of the usual number."""
    flat, count = labels.ravel(), max(1, round(share * OF_A_CLASS))
    labelled = np.flatnonzero(flat >= 0)
    groups = [labelled[flat[labelled] == label] for label in np.unique(flat[labelled])]
    parts = [random.choice(flat.size, max(1, round(share * ANYWHERE)))]
    parts += [random.choice(own, min(count, len(own)), replace=False) for own in groups]
    cells = np.concatenate(parts)
    points, anywhere = np.divmod(cells, labels.shape[1]), np.arange(len(cells)) < len(parts[0])
    keys = np.stack([*(own // _PATCH for own in points), flat[cells], anywhere], axis=1)
    _, patch, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return Rows(
        features_at_cells(maps, np.stack(points, axis=1)),
        flat[cells].astype(np.int32),
        anywhere,
        np.full(len(cells), image),
        connected_components(labels, background=-1).ravel()[cells],
        1 / sizes[patch.ravel()],
    )


def features_at_cells(maps: FeatureMaps, cells: np.ndarray) -> np.ndarray:
    places, own = GRID_STEP * cells, zip(_band_maps(maps.bands), STRIDES, strict=True)
    filters = [interpolated(np.asarray(grid), places / stride) for grid, stride in own]
    return np.hstack([maps.at(places), *filters])


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def balanced(labels: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of these rows, with as many of each class as it can give."""
    order = np.random.default_rng(0).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[np.argsort(ranks, kind="stable")[:count]])


_band_maps = jax.jit(band_maps)
