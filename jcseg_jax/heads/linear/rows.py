"""The cells that the linear head learns from, with their features."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.features.maps import STRIDES, FeatureMaps, interpolated
from jcseg_jax.features.tiles import FLIPS, GRID_STEP, Tile, grid_shape
from jcseg_jax.heads.head import Answered, LabelledTile, TrainingSet
from jcseg_jax.heads.linear.filters import planes_of, pyramid
from jcseg_jax.runtime.threads import map_in_threads

_PATCH = 16 // GRID_STEP  # Cells that lie closer than this tell much the same.
# An answer weighs as so many patches of strokes. Among answers, a class weighs by that power of its
# count. The draw of questions has favoured rare classes already.
_PATCHES_OF_AN_ANSWER, _ANSWERS_POWER = 3, 0.15
# An answer's own place and four beside it, in working pixels.
_NEARBY = 4 * np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])
ANSWER = -1  # in place of a stroke's number
# While rows are drawn, the label of a cell around an outline is this minus the outline's class.
_RIM = -2


class Rows(NamedTuple):
    features: np.ndarray  # (rows, channels), as `features_at` gives them
    labels: np.ndarray
    images: np.ndarray
    strokes: np.ndarray  # a number for each connected part of a class in an image, or ANSWER
    is_novel: np.ndarray  # whether no earlier row of its class lies in its patch

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(column[rows] for column in self))


class Sample(NamedTuple):
    """All that a fit reads."""

    labelled: Rows
    weights: np.ndarray  # of those rows in the loss. Only their proportions count.
    anywhere: Rows  # drawn from whole tiles, and so mostly without a label
    channels: list[int]  # of the backbone's maps
    classes: int
    rims: Rows | None = None  # around outlined objects, with the class that they probably are not
    nearby: np.ndarray | None = None  # (answers, places, channels): the features around each


class _Quota(NamedTuple):
    """The most rows that a tile gives. Those of a lower quota are the first of a higher one's."""

    of_a_class: int = 200
    anywhere: int = 512


class _Drawn(NamedTuple):
    """An image's rows, in `TrainingSet.memo`."""

    quota: _Quota
    rows: Rows
    is_anywhere: np.ndarray
    ranks: np.ndarray  # each row's place among its tile's rows of that class, or from anywhere
    channels: list[int]


def sample_of(data: TrainingSet) -> Sample:
    """`plan.rows` labelled rows at most, in which all classes weigh the same, and the answers."""
    devices, size = data.devices, data.plan.rows
    present = devices.gather(np.array([tile.counts > 0 for tile in data.all_tiles]))
    # About twice as many are drawn, so that rare classes have enough.
    wanted = 2 * size // max(present.sum(), 1), size // 2 // len(present)
    quota = _Quota(*np.clip(wanted, 2, _Quota()).tolist())

    def draw(tiles: list[LabelledTile]) -> _Drawn:
        kept = data.memo.get(tiles[0])
        if kept is None or np.less(kept.quota, quota).any():
            kept = data.memo[tiles[0]] = _draw(tiles, quota, data.views, data.plan.seed)
        return kept

    images = groupby(data.all_tiles, lambda tile: (tile.image, tile.tile.working))
    groups = [list(tiles) for _, tiles in images]
    parts = list(map_in_threads(draw, groups))

    def usable(rows: Rows) -> Rows:
        if devices.hosts > 1:
            rows = Rows(*(devices.gather_in_order(column, rows.images) for column in rows))
        return rows.take(~np.isin(rows.images, list(data.held_out))) if data.held_out else rows

    def gathered(is_anywhere: bool, most: int) -> Rows:
        marks = ((part.is_anywhere == is_anywhere) & (part.ranks < most) for part in parts)
        return usable(joined([p.rows.take(mark) for p, mark in zip(parts, marks, strict=True)]))

    drawn, anywhere = gathered(False, quota.of_a_class), gathered(True, quota.anywhere)
    anywhere = anywhere.take(balanced(0 * anywhere.labels, anywhere.images, size // 2))
    rims = drawn._replace(labels=_RIM - drawn.labels).take(drawn.labels <= _RIM)
    drawn, rims = (
        rows.take(balanced(rows.labels, rows.images, size))
        for rows in (drawn.take(drawn.labels >= 0), rims)
    )
    answered = usable(_answered(data, groups, drawn.features.shape[1]))
    nearby, answered = answered.features, answered._replace(features=answered.features[:, 0])
    weights = [
        class_weights(drawn.labels, 0) * drawn.is_novel.sum(),
        class_weights(answered.labels, _ANSWERS_POWER)
        * _PATCHES_OF_AN_ANSWER
        * len(answered.labels),
    ]
    labelled, channels, classes = joined([drawn, answered]), parts[0].channels, present.shape[1]
    return Sample(labelled, np.concatenate(weights), anywhere, channels, classes, rims, nearby)


def spots_of(pixels: np.ndarray, shape: np.ndarray | tuple[int, int]) -> np.ndarray:
    """The centres of these rows and columns, in fractions of the image's sides."""
    return (pixels + 0.5) / shape


def features_among(
    tiles: Sequence[Tile], maps_of: Callable[[Tile], FeatureMaps], spots: np.ndarray
) -> np.ndarray:
    """At some of an image's spots, each from the tile that it lies deepest in."""
    offsets = spots[:, None] * tiles[0].working - [tile[:2] for tile in tiles]
    depths = np.minimum(offsets, [tile.inside for tile in tiles] - offsets).min(axis=2)
    homes = depths.argmax(axis=1)
    parts = [
        features_at(maps_of(tiles[home]), offsets[homes == home, home] / GRID_STEP - 0.5)
        for home in np.unique(homes)
    ]
    return np.concatenate(parts)[np.argsort(np.argsort(homes, kind="stable"))]


def features_at(maps: FeatureMaps, cells: np.ndarray) -> np.ndarray:
    """The backbone's channels and then the bands' pyramid. The cells may be fractions."""
    places, levels = GRID_STEP * cells, zip(pyramid(planes_of(maps.bands)), STRIDES, strict=True)
    filters = [interpolated(np.moveaxis(level, 0, 2), places / stride) for level, stride in levels]
    return np.hstack([maps.at(places), *filters])


def joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def balanced(labels: np.ndarray, images: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of these rows: as many of each class as it has, from each image in turn."""
    order = np.random.default_rng(0).permutation(len(labels))
    for keys in (images * (int(labels.max(initial=0)) + 1) + labels, labels):
        order = order[np.argsort(keys[order], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
        order = order[np.argsort(ranks, kind="stable")]
    return np.sort(order[:count])


def class_weights(labels: np.ndarray, power: float) -> np.ndarray:
    """They sum to 1, and each class's to that power of its count."""
    weights = np.bincount(labels)[labels] ** (power - 1.0)
    return weights / weights.sum() if len(weights) else weights


def _answered(data: TrainingSet, images: list[list[LabelledTile]], channels: int) -> Rows:
    """With the features of all `_NEARBY` places. The memo keeps them, so that the image can go."""
    asked, new = sorted(data.answers), dict[int, list[Answered]]()
    for spot in asked:
        if spot not in data.memo:
            new.setdefault(spot.image, []).append(spot)

    def describe(group: list[LabelledTile]) -> None:
        tiles, spots = {tile.tile: tile for tile in group}, new[group[0].image]
        nearby = np.array(spots)[:, None, 1:] + _NEARBY / group[0].tile.working
        features = features_among([*tiles], lambda tile: tiles[tile].maps(), nearby.reshape(-1, 2))
        data.memo.update(zip(spots, np.split(features, len(spots)), strict=True))

    list(map_in_threads(describe, [group for group in images if group[0].image in new]))
    return Rows(
        np.array([data.memo[spot] for spot in asked], "f").reshape(-1, len(_NEARBY), channels),
        np.array([data.answers[spot] for spot in asked], np.int16),
        np.array([spot.image for spot in asked], int),
        np.full(len(asked), ANSWER, np.int32),
        np.ones(len(asked), bool),
    )


def _draw(tiles: list[LabelledTile], quota: _Quota, views: int, seed: int) -> _Drawn:
    """A tile's views describe its rows in turn."""
    parts, marks, all_ranks = [], [], []
    views = views if any(tile.counts.any() for tile in tiles) else 1
    for tile, strokes in zip(tiles, _stroke_numbers(tiles), strict=True):
        labels, kinds = tile.grid_labels(), np.flatnonzero(tile.counts).tolist()
        if tile.rims:
            labels = np.where(labels >= 0, labels, _RIM - tile.rims.labels())
            kinds += [_RIM - label for label in sorted(tile.rims.classes)]
        # Not by the image's number, which differs between the painter and training.
        random = np.random.default_rng([seed, *tile.tile[:2], *tile.counts[tile.counts > 0]])
        groups = [random.choice(labels.size, _Quota().anywhere)[: quota.anywhere]] + [
            random.permutation(np.flatnonzero(labels == label))[: quota.of_a_class]
            for label in kinds
        ]
        cells = np.column_stack(np.unravel_index(np.concatenate(groups), labels.shape))
        ranks = np.concatenate([np.arange(len(group)) for group in groups])
        is_anywhere = np.arange(len(cells)) < quota.anywhere
        patches = np.column_stack([cells // _PATCH, labels[*cells.T], is_anywhere])
        is_novel = np.isin(np.arange(len(cells)), np.unique(patches, True, axis=0)[1])
        for view, axes in enumerate(FLIPS[:views]):
            turn, maps = ranks % views == view, tile.maps(view)
            seen = cells[turn]
            mirrored = np.where(np.isin([0, 1], axes), labels.shape - seen - 1, seen)
            features = features_at(maps, mirrored)
            images = np.full(len(seen), tile.image)
            parts.append(Rows(features, labels[*seen.T], images, strokes[*seen.T], is_novel[turn]))
            marks.append(is_anywhere[turn])
            all_ranks.append(ranks[turn])
    is_anywhere, ranks = np.concatenate(marks), np.concatenate(all_ranks)
    return _Drawn(quota, joined(parts), is_anywhere, ranks, maps.channels)


def _stroke_numbers(tiles: list[LabelledTile]) -> Iterator[np.ndarray]:
    """On each tile's grid. They are found in the whole image, as a stroke may cross tiles."""
    labels = np.empty(grid_shape(tiles[0].tile.working), np.int16)
    for tile in tiles:
        rows, columns = grid_shape(tile.tile.inside)
        labels[tile.tile.cells] = tile.grid_labels()[:rows, :columns]
    numbers = np.zeros(labels.shape, np.int32)
    for label in np.flatnonzero(np.any([tile.counts for tile in tiles], axis=0)):
        numbers += scipy.ndimage.label(labels == label, np.ones((3, 3)))[0]
    return (tile.tile.filled_up(numbers[tile.tile.cells], 0) for tile in tiles)
