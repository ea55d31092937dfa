"""Which images to label next, and where: those that the model doubts, and that stand for many."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import enlarge, joined
from jcseg_jax.data.inputs import failure, find_images, images_in
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.model.pixel_scorer import TileFeatures, workers_for
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads

_GRID, _PATCH_CELLS = (64, 64), 2
# How many images an image stands for is counted among at most this many.
_MOST_COMPARED = 2000


class Uncertainty(NamedTuple):
    shares: np.ndarray  # each class's mean probability p
    doubts: np.ndarray  # and its mean p * (1 - p)
    appearance: np.ndarray  # the image's mean features
    place: tuple[int, int] = (0, 0)  # the row and column amid the most doubt


def suggest_files(
    model: Segmenter, inputs: Sequence[Path], count: int
) -> tuple[dict[Path, tuple[int, int]], list[str]]:
    """The best first, with the place to paint in each; and each failure's message."""
    files, failures = find_images(inputs)
    reading = model.inputs.reading
    files = images_in(files, bool(reading.bands), len(reading.curves), (), reading.resolution)

    def read(path: Path) -> Uncertainty | str:
        try:
            return uncertainty_of(model, model.inputs.prepare(path))
        except InputError as error:
            return failure(path, error)

    running = map_in_threads(read, files, workers_for(len(files)))
    results = dict(zip(files, track(running, "suggest", len(files)), strict=True))
    seen = {path: result for path, result in results.items() if isinstance(result, Uncertainty)}
    failures += [result for result in results.values() if isinstance(result, str)]
    paths = list(seen)
    best = [paths[index] for index in rank(list(seen.values()), count)]
    return {path: seen[path].place for path in best}, failures


def uncertainty_of(model: Segmenter, image: Rendering) -> Uncertainty:
    scorer, calibration, appearance = model.scorer, model.calibrations["joint"], []
    if isinstance(scorer, RegionScorer):
        forest, vectors = features = scorer.features(image)
        leaves = slice(forest.num_superpixels)
        appearance.append(np.average(vectors[leaves].astype(float), 0, forest.sizes[leaves]))
        scores = joined(scorer.scores_of(features, _GRID))
    else:

        def tiles() -> Iterator[TileFeatures]:
            for tile in scorer.features(image):
                appearance.append(tile.maps.standardised(scorer.head.moments).summary())
                yield tile

        scores = joined(scorer.scores_of(tiles(), _GRID))
    chances = probabilities(scores, calibration, model.temperatures.get("joint", 1.0))
    return uncertainty_on_grid(chances, np.mean(appearance, axis=0), image.shape, image.missing)


def uncertainty_on_grid(
    chances: np.ndarray,
    appearance: np.ndarray,
    shape: tuple[int, ...],
    drawn: np.ndarray | None = None,
) -> Uncertainty:
    """For an image of that shape, in which `drawn` marks the pixels that need no label."""
    chances = enlarge(chances, _GRID)
    doubts, shares = chances * (1 - chances), chances.mean(axis=(0, 1))
    free = np.ones(_GRID, bool)
    if drawn is not None:
        rows, columns = np.nonzero(drawn)
        free[rows * _GRID[0] // drawn.shape[0], columns * _GRID[1] // drawn.shape[1]] = False
    doubts *= free[..., None]
    # A line of doubt runs along every boundary, and teaches less than a patch of it.
    patches = ndimage.gaussian_filter(doubts.sum(axis=2), _PATCH_CELLS, mode="constant")
    cell = np.unravel_index(np.where(free, patches, -1).argmax(), _GRID)
    row, column = ((np.add(cell, 0.5) * shape[:2]) // _GRID).astype(int).tolist()
    return Uncertainty(shares, doubts.mean(axis=(0, 1)), appearance, (row, column))


def rank(uncertainties: Sequence[Uncertainty], count: int) -> list[int]:
    """Greedily, by doubt, times novelty, times the root of the images that it would stand for.

    Doubt about a rare class counts more. Novelty is one minus the likeness to the nearest image
    chosen, so a near-duplicate of that has next to none.
    """
    if not uncertainties:
        return []
    shares, doubts, appearance, _ = map(np.array, zip(*uncertainties, strict=True))
    doubt = doubts @ (shares.mean(axis=0) + 1e-3) ** -0.5 + 1e-9
    # Not fully centred, or the only two images of a pool would always be opposites.
    centred = appearance - appearance.sum(axis=0, dtype=float) / (len(appearance) + 1)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True) + 1e-12
    appearance = (centred / lengths).astype(np.float32)
    compared = slice(None, None, 1 + len(appearance) // _MOST_COMPARED)
    likeness = (appearance @ appearance[compared].T).clip(0) ** 2
    covered, chosen = np.zeros(len(appearance), np.float32), list[int]()
    for _ in range(min(count, len(appearance))):
        reach = (likeness - covered[compared]).clip(0).sum(axis=1)
        worth = doubt * (1 - covered).clip(1e-6) * np.sqrt(reach + 1e-3)
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        covered = np.maximum(covered, (appearance @ appearance[chosen[-1]]).clip(0) ** 2)
    return chosen
