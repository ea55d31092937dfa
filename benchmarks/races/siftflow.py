"""SIFT Flow's regions under a trained model, and the races of the sweep on them.

python -m benchmarks.races.siftflow DATA FOLDER OUTPUT.json
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks import machine
from benchmarks.peers import paper_algorithm
from benchmarks.races import sweeps
from benchmarks.races.race import Race
from benchmarks.runs import ROOT, Runs
from jcseg_jax import Segmenter
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.regions.scorer import region_scores
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.split import RegionSplit, prepare
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import start_run


def trained_split(data: Path, folder: Path) -> tuple[RegionSplit, list[np.ndarray], np.ndarray]:
    """The training split, each image's vectors and the SVMs. A model in `folder` is used again."""
    reuse_large_buffers()
    Runs(data, folder).train("regions", "siftflow", "model=regions")
    # Compilation is to be measured, not loaded.
    jax.config.update("jax_enable_compilation_cache", False)
    scorer = Segmenter.load(folder / "regions").scorer
    places = f"data.root={data / 'siftflow'}", f"cache={folder / 'cache'}"
    config = load_config(ROOT / "configs/siftflow.yaml", ["model=regions", *places])
    with start_run(config) as run:
        examples = check_data(run, load_dataset(config.data, run.cache.root, config.seed))["train"]
        items = [RegionImage(checked, config.regions, run.cache) for checked in examples]
        split = prepare(items, VectorCache(scorer.encoder), "train")
    return split, [split.vector_cache.vectors(item) for item in split.items], scorer.svms


def pack(split: RegionSplit, scores: np.ndarray) -> paper_algorithm.Packed:
    forests = [counted.trees for counted in split.forests]
    lengths = [(f.num_regions, f.parents.shape[1], f.num_superpixels) for f in forests]
    return paper_algorithm.Packed(
        scores,
        np.concatenate([forest.parents for forest in forests], axis=1),
        np.concatenate([forest.node_regions for forest in forests], axis=1),
        np.concatenate([counted.pixels for counted in split.forests]),
        np.cumsum([(0, 0, 0), *lengths], axis=0),
    )


def race_sweeps(split: RegionSplit, vectors: list[np.ndarray], svms: np.ndarray) -> dict[str, Race]:
    packed = pack(split, np.concatenate([region_scores(own, svms) for own in vectors]))
    rows, tags = split.rows(svms), np.array([item.checked.tags for item in split.items])
    weak_rows = [ImageScores(image.scores, tags=own) for image, own in zip(rows, tags, strict=True)]
    races = sweeps.races(rows, packed) | {"a sweep from tags": sweeps.race(weak_rows, packed, tags)}
    return {f"{name}, the paper's algorithm": race for name, race in races.items()}


def main() -> None:
    data, folder, output = map(Path, sys.argv[1:])
    races, limits = race_sweeps(*trained_split(data, folder)), machine.limits()
    output.write_text(json.dumps({name: race.as_row(*limits) for name, race in races.items()}))


if __name__ == "__main__":
    main()
