"""Learns what neighbouring slices tell, and what cleaning the classes of volumes can bear."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.images import resize_labels
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.heads.head import Head, Plan, TrainingSet
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.model.depth import Cleaning, Depth, neighbours_of, odds_of
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.volume_scorer import VolumeScorer
from jcseg_jax.objects.strays import FEWEST_VOLUMES, Census, LabelledSlice, bearable_share
from jcseg_jax.runtime.progress import map_tracked, track
from jcseg_jax.training.cached import CachedVolumes
from jcseg_jax.training.pixels.tiling import ImageTile, by_image
from jcseg_jax.training.run import Run

_SAMPLED_SLICES, _FOLDS = 48, 3
# The working pixels of unlabelled slices that may pass the backbone for the sake of cleaning.
_MOST_UNLABELLED_PIXELS = 100e6


def with_depth(
    run: Run, scorer: PixelScorer, tiles: Sequence[ImageTile], background: int
) -> PixelScorer:
    """The scorer stays as it is unless some of all hosts' labelled tiles lie in volumes."""
    tiles = [tile for tile in tiles if np.any(tile.counts)]
    numbers = np.array([tile.image for tile in tiles if tile.checked.example.place], int)
    if not (sampled := spaced(np.unique(run.devices.gather(numbers)).tolist(), _SAMPLED_SLICES)):
        return scorer
    with run.timed("depth"):
        depth = _neighbours(run, scorer, [tile for tile in tiles if tile.image in sampled])
        # A host has only some of a volume's labels, and the others might forbid a cleaning.
        if run.config.pixels.cleaning and run.devices.hosts == 1:
            cleanings = _cleanings(run, replace(scorer, depth=depth), tiles, background)
            depth = depth.changed(cleanings=cleanings)
    return replace(scorer, depth=depth)


def _neighbours(run: Run, scorer: PixelScorer, tiles: Sequence[ImageTile]) -> Depth:
    classes = len(scorer.head.learned)
    neutral = Depth(odds=((1.0,) * classes,) * classes)
    volumes = CachedVolumes(run, replace(scorer, depth=neutral), (tile.checked for tile in tiles))

    def sums_of(tile: ImageTile) -> np.ndarray:
        """A row for each class's labels, and a last one for all cells."""
        volume, z = _place_of(volumes, tile)
        sums, labels = np.zeros((classes + 1, classes)), tile.grid_labels()
        for other in neighbours_of(z, len(volume)):
            scores, missing, _ = volume.alone(other, tile.tile)
            has_data = np.ones(labels.shape, bool) if missing is None else ~missing
            for label, chances in enumerate(scipy.special.softmax(scores[has_data], -1).T):
                sums[:, label] += np.bincount(labels[has_data] % len(sums), chances, len(sums))
        return np.vstack([sums[:-1], sums.sum(axis=0)])

    start = np.zeros((classes + 1, classes))
    sums = run.devices.total(sum(map_tracked(sums_of, tiles, "neighbouring slices"), start))
    spacings = [_place_of(volumes, tile)[0].spacing(tile.checked.zoom) for tile in tiles]
    spacing = float(run.devices.gather(np.array(spacings, float)).max())
    return Depth(odds=odds_of(sums[:-1], sums[-1]), spacing=spacing or None)


def _cleanings(
    run: Run, scorer: PixelScorer, tiles: Sequence[ImageTile], background: int
) -> tuple[Cleaning, ...]:
    """For all classes but the background together, or else for each. Every volume has a veto."""
    by_volume = grouped(tiles, lambda tile: (place := tile.checked.example.place) and place[0])
    if None in by_volume or len(by_volume) < FEWEST_VOLUMES:
        return ()
    if sum(map(_unlabelled_pixels, by_volume.values())) > _MOST_UNLABELLED_PIXELS:
        return ()
    others = tuple(label for label in range(len(scorer.head.learned)) if label != background)
    groups = [others] * (background >= 0) + [(label,) for label in others]
    censuses: dict[tuple[int, ...], list[Census]] = {classes: [] for classes in groups}
    volumes, members = CachedVolumes(run, scorer, ()), [*by_volume.values()]

    @cache
    def stranger_to(fold: int) -> Head:
        held_out = frozenset(tile.image for group in members[fold::_FOLDS] for tile in group)
        data = TrainingSet(tiles, held_out, has_bands=bool(tiles[0].checked.bands))
        return Linear.fit(replace(data, plan=Plan(seed=run.config.seed)))

    for index, group in enumerate(track(members, "stray parts")):
        verdicts = _place_of(volumes, group[0])[0].verdicts()
        slices = [_labelled(image, stranger_to(index % _FOLDS)) for image in by_image(group)]
        for classes in [*censuses]:
            censuses[classes].append(census := Census.of(verdicts, classes, slices))
            if not census.has_few_bodies:
                del censuses[classes]
        if not censuses:
            break
    shares = {classes: bearable_share(found) for classes, found in censuses.items()}
    cleanings = tuple(Cleaning(classes=key, share=share) for key, share in shares.items() if share)
    # A body that stays must keep all of its classes.
    return cleanings[:1] if background >= 0 and shares.get(others) else cleanings


def _unlabelled_pixels(tiles: Sequence[ImageTile]) -> int:
    """Of the slices that a volume has beside these tiles'."""
    place, labelled = tiles[0].checked.example.place, {tile.image for tile in tiles}
    assert place
    return (len(place[0].indices) - len(labelled)) * math.prod(tiles[0].tile.working)


def _place_of(volumes: CachedVolumes, tile: ImageTile) -> tuple[VolumeScorer, int]:
    place = volumes.of(tile.checked)
    assert place
    return place


def _labelled(tiles: Sequence[ImageTile], head: Head) -> LabelledSlice:
    """From one slice's tiles."""
    checked, shape = tiles[0].checked, grid_shape(tiles[0].tile.working)
    labels, guesses = np.full((2, *shape), VOID, np.int16)
    for tile in tiles:
        cells, inside = tile.tile.cells, (*map(slice, grid_shape(tile.tile.inside)),)
        labels[cells] = tile.grid_labels()[inside]
        guesses[cells] = head.scores(tile.maps(), tile.tile.heights)[inside].argmax(axis=2)
    if checked.missing:
        guesses[resize_labels(checked.missing.labels(), shape) > 0] = VOID
    assert checked.example.place
    return LabelledSlice(checked.example.place[1], labels, guesses)
