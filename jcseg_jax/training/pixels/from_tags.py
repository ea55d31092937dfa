"""Labels for the pixels of images that have only tags, from a softmax over their superpixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.layout import SCENE_GAIN, layout_of, upright_gain
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.regions.scorer import region_scores
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.supervision.tag_softmax import BAG_SIZE, Bags, fit_tag_softmax, likeliest_tags
from jcseg_jax.training.pixels.tiling import ImageTile, by_image, find_forests
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import Run

_SHARE_OF_MEMORY = 0.15
# The head takes at least this share of its crops from true masks, if there are any.
_MASKS_SHARE = 0.3


class _Superpixels(NamedTuple):
    """Those of all of an image's tiles."""

    vectors: np.ndarray
    areas: np.ndarray
    pixels: np.ndarray
    grids: list[np.ndarray]  # for each tile, each cell's superpixel


def label_from_tags(
    run: Run, tiles: Sequence[ImageTile], vectors: VectorCache, known: Supervision
) -> list[ImageTile]:
    """Strokes stay as they are, and so do full masks."""
    groups = by_image(tiles)
    find_forests(tiles)
    vectors.fill_cache(tiles, "regions of train")
    keys = [digest(tile.key, tile.packed_labels, tile.checked.tags) for tile in tiles]
    key = digest(
        run.devices.gather_texts(keys), vectors.key, BAG_SIZE, run.config.seed, run.config.memory_gb
    )

    def fit() -> Arrays:
        weights = fit_tag_softmax(_bags(run, groups, vectors, known), run.config.seed)
        return {"weights": run.devices.of_first_host(weights)}

    weights = run.fetch_jointly("svms", key, fit)["weights"]
    masks, others = (int(marks.sum()) for marks in (known.full, ~known.full))
    emphasis = max(1.0, _MASKS_SHARE / (1 - _MASKS_SHARE) * others / max(masks, 1))

    def label(group: list[ImageTile]) -> list[ImageTile]:
        number = group[0].image
        if known.full[number]:
            return [replace(tile, emphasis=emphasis) for tile in group]
        if not known.present[number].any():
            return group
        parts = _superpixels(group, vectors)
        labels = likeliest_tags(region_scores(parts.vectors, weights), parts.areas, known, number)
        return [tile.filled(labels[grid]) for tile, grid in zip(group, parts.grids, strict=True)]

    return [tile for group in map_tracked(label, groups, "labels from tags") for tile in group]


def look_like_scenes(run: Run, tiles: Sequence[ImageTile]) -> bool:
    """As `choose_resolution` asks of masks."""
    layouts = [layout_of(tile.grid_labels(), len(tile.checked.tags)) for tile in tiles]
    return upright_gain(run.devices.gather(np.array(layouts, np.float32))) > SCENE_GAIN


def _bags(
    run: Run, groups: list[list[ImageTile]], vectors: VectorCache, known: Supervision
) -> Bags:
    """Every host gets the same sample: as many images as fit, those with rare classes first."""
    classes, numbers = known.present.shape[1], np.array([group[0].image for group in groups])
    size = BAG_SIZE * (2 * vectors.dimensions + 4 * classes)
    rarest = (known.present / np.maximum(known.present.sum(axis=0), 1)).max(axis=1)
    luck = np.random.default_rng(run.config.seed).random(len(rarest))
    order = np.argsort(luck / (rarest + known.pixels.any(axis=1) + 1e-12))
    sample = order[: int(_SHARE_OF_MEMORY * run.config.memory_gb * 1e9 / size)]
    indices = np.flatnonzero(np.isin(numbers, sample) & known.present[numbers].any(axis=1))
    bags = Bags(
        np.zeros((len(indices), BAG_SIZE, vectors.dimensions), np.float16),
        np.zeros((len(indices), BAG_SIZE), np.float32),
        known.present[numbers[indices]] & known.tags_only[numbers[indices], None],
        np.zeros((len(indices), BAG_SIZE, classes), np.float32),
    )
    images = map_tracked(lambda at: _superpixels(groups[at], vectors), [*indices], "superpixels")
    for row, image in enumerate(images):
        useful = np.flatnonzero(image.pixels.any(axis=1) if image.pixels.any() else image.areas)
        count = min(len(useful), BAG_SIZE)
        chosen = useful[np.arange(count) * len(useful) // count]
        bags.vectors[row, :count] = image.vectors[chosen]
        bags.areas[row, :count] = image.areas[chosen]
        bags.pixels[row, :count] = image.pixels[chosen]
    return Bags(*(run.devices.gather_in_order(part, numbers[indices]) for part in bags))


def _superpixels(group: list[ImageTile], vectors: VectorCache) -> _Superpixels:
    rows, grids, first = [], [], 0
    for tile in group:
        forest = tile.forest()
        rows.append(vectors.vectors(tile)[: forest.num_superpixels])
        grids.append(resize_labels(forest.superpixels, grid_shape(tile.tile.shape)) + first)
        first += forest.num_superpixels
    classes = len(group[0].checked.tags)
    counts = np.zeros(first * (classes + 1), np.int64)
    for tile, grid in zip(group, grids, strict=True):
        height, width = grid_shape(tile.tile.inside)
        cells = (grid * (classes + 1) + tile.grid_labels() + 1)[:height, :width]
        counts += np.bincount(cells.ravel(), minlength=len(counts))
    table = counts.reshape(first, classes + 1)
    return _Superpixels(np.concatenate(rows), table.sum(axis=1), table[:, 1:], grids)
