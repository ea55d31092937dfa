"""Writes a split's scores as `jcseg calibrate` and `jcseg sweep` read them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.data.images import resize_labels
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.tiles import Shape, grid_shape
from jcseg_jax.model.blending import ScoredTile, blend
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.regions.scorer import RegionFeatures, RegionScorer
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.runs import score_draft
from jcseg_jax.training.cached import CachedVolumes, cached_features
from jcseg_jax.training.run import Run


def save_scores(
    run: Run, scorer: RegionScorer | PixelScorer, examples: Sequence[CheckedExample], split: str
) -> None:
    """Into a draft, so that earlier scores stay until the new model is saved."""
    draft = score_draft(run.config.output, split)
    features_of = cached_features(run, scorer, examples, split)
    volumes = CachedVolumes(run, scorer, examples)

    def write(checked: CheckedExample) -> None:
        features, labels = features_of(checked), checked.labels()
        if isinstance(scorer, RegionScorer):
            arrays = _region_arrays(scorer, features, checked.shape)
        else:
            arrays = _pixel_arrays(scorer, features, checked.shape, volumes.scored(checked))
        arrays |= {"tags": checked.tags} if labels is None else {"labels": labels}
        name = f"{checked.number:06}_{Path(checked.example.name).stem[:60]}.npz"
        with replacing(draft / name, durable=False) as file:
            np.savez_compressed(file, **arrays)

    list(map_tracked(write, examples, f"scores of {split}"))
    run.devices.wait_for_all()


def _region_arrays(scorer: RegionScorer, features: RegionFeatures, shape: Shape) -> dict[str, Any]:
    return {
        "scores": scorer.node_scores(features),
        "superpixels": resize_labels(features.forest.superpixels.astype(np.int16), shape),
        "parents": features.forest.parents,
    }


def _pixel_arrays(
    scorer: PixelScorer,
    tiles: Iterable[TileFeatures],
    shape: Shape,
    in_volume: Iterable[ScoredTile] | None,
) -> dict[str, Any]:
    features = list(tiles)
    alone = ((tile.tile, scorer.tile_scores(tile)) for tile in features)
    scores = np.concatenate([*blend(in_volume or alone)])
    first = features[0]
    if scorer.regions and first.regions and first.tile.shape == first.tile.working:
        arrays = _region_arrays(scorer.regions, first.regions, shape)
        best = scorer.regions.superpixel_scores(first.regions)
    else:
        superpixels, best = _flat_regions(scorer, features, scores.shape[2])
        used, superpixels = np.unique(superpixels, return_inverse=True)
        superpixels, best = resize_labels(superpixels.astype(np.int32), shape), best[used]
        # An image smaller than its grid can lose the last superpixels.
        best = best[: superpixels.max() + 1]
        parents = np.arange(len(best), dtype=np.int32)[None]
        arrays = {"scores": best[None], "superpixels": superpixels, "parents": parents}
    # Whatever blending and resizing change in the regions' part goes here, so the sum is exact.
    scores = (
        scores - scorer.region_weight * best[resize_labels(arrays["superpixels"], scores.shape)]
    )
    return arrays | {
        "pixel_scores": scores.astype(np.float16),
        "region_weight": scorer.region_weight,
    }


def _flat_regions(
    scorer: PixelScorer, features: Sequence[TileFeatures], classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """All tiles' superpixels on the image's grid, and the best score of each."""
    grid = np.zeros(grid_shape(features[0].tile.working), np.int32)
    scores = [np.zeros((1, classes), np.float32)]
    for tile, _, regions, _ in features:
        if scorer.regions and regions:
            cells = resize_labels(regions.forest.superpixels, grid_shape(tile.shape))
            rows, columns = grid_shape(tile.inside)
            grid[tile.cells] = cells[:rows, :columns] + sum(map(len, scores))
            scores.append(scorer.regions.superpixel_scores(regions))
    return grid, np.concatenate(scores)
