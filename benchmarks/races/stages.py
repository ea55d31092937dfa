"""Times each stage of `model: regions` beside its peer, on SIFT Flow.

python -m benchmarks.races.stages {others,sweeps} DATA FOLDER OUTPUT.json

Regions and backbones run on a sample of the images.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks import machine
from benchmarks.alexnet_weights import alexnet_file
from benchmarks.peers import paper_algorithm
from benchmarks.races import stage_races as peers
from benchmarks.races import sweeps
from benchmarks.races.race import Race
from benchmarks.runs import ROOT, Runs
from jcseg_jax import Segmenter
from jcseg_jax.backbones.registry import BACKBONES
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config, SvmSettings
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.regions.scorer import region_scores
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.regions.images import RegionImage, targets_of
from jcseg_jax.training.regions.split import RegionSplit, prepare
from jcseg_jax.training.regions.vectors import VectorCache
from jcseg_jax.training.run import start_run

SAMPLE_IMAGES = 100
# Each classic backbone's images, and the paper's `features.size` for it.
CLASSIC = {"vgg16": ("VGG16", 6, 608), "alexnet": ("AlexNet", 4, 256)}
FEW_REGIONS = 45_000


def training_split(config: Config, model: Segmenter) -> RegionSplit:
    with start_run(config) as run:
        examples = check_data(run, load_dataset(config.data, run.cache.root, config.seed))["train"]
        items = [RegionImage(checked, config.regions, run.cache) for checked in examples]
        return prepare(items, VectorCache(model.scorer.encoder), "train")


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


def race_images(split: RegionSplit, folder: Path) -> dict[str, Race]:
    sample = split.items[:: len(split.items) // SAMPLE_IMAGES][:SAMPLE_IMAGES]
    photos, of = [item.source() for item in sample], f"{len(sample)} images"
    races = {
        f"regions of {of}, OpenCV": peers.regions(photos, [item.labels() for item in sample]),
        f"Lite0 on {of}, PyTorch": peers.backbone(split.vector_cache.encoder, photos),
    }
    for name, (title, count, size) in CLASSIC.items():
        some = photos[:: len(photos) // count][:count]
        weights = alexnet_file(folder) if name == "alexnet" else BACKBONES[name][0].source.fetch()
        races[f"{title} on {count} images at size {size}, PyTorch"] = peers.classic(
            name, weights, some, size
        )
    return races


def race_svms(split: RegionSplit, vectors: list[np.ndarray]) -> dict[str, Race]:
    pairs, races = zip(split.items, split.forests, strict=True), {}
    targets = [targets_of(item, shape, "purity") for item, shape in pairs]
    for step in (round(sum(map(len, targets)) / FEW_REGIONS), 1):
        strength = SvmSettings().regularization / np.sqrt(len(targets[::step]))
        rows = np.concatenate(vectors[::step]), np.concatenate(targets[::step])
        races[f"SVMs on {len(rows[0]):,} regions, SciPy"] = peers.svms(*rows, strength)
    return races


def race_sweeps(split: RegionSplit, vectors: list[np.ndarray], svms: np.ndarray) -> dict[str, Race]:
    packed = pack(split, np.concatenate([region_scores(own, svms) for own in vectors]))
    rows, tags = split.rows(svms), np.array([item.tags for item in split.items])
    weak_rows = [ImageScores(image.scores, tags=own) for image, own in zip(rows, tags, strict=True)]
    races = sweeps.races(rows, packed) | {"a sweep from tags": sweeps.race(weak_rows, packed, tags)}
    return {f"{name}, the paper's algorithm": race for name, race in races.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["others", "sweeps"])
    for name in ("data", "folder", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    reuse_large_buffers()
    Runs(options.data, options.folder).train("regions", "siftflow", "model=regions")
    # Compilation is to be measured, not loaded.
    jax.config.update("jax_enable_compilation_cache", False)
    model = Segmenter.load(options.folder / "regions")
    places = f"data.root={options.data / 'siftflow'}", f"cache={options.folder / 'cache'}"
    config = load_config(ROOT / "configs/siftflow.yaml", ["model=regions", *places])
    split = training_split(config, model)
    vectors = [split.vector_cache.vectors(item) for item in split.items]
    races, limits = {}, [machine.limits()]
    groups = {
        "others": [partial(race_images, split, options.folder), partial(race_svms, split, vectors)],
        "sweeps": [partial(race_sweeps, split, vectors, model.scorer.svms)],
    }
    for group in groups[options.part]:
        races |= group()
        limits.append(machine.limits())  # One try may fall in a slow spell.
    rate, bandwidth = map(max, zip(*limits, strict=True))
    found = {name: race.as_row(rate, bandwidth) for name, race in races.items()}
    options.output.write_text(json.dumps({"races": found, "rate": rate, "bandwidth": bandwidth}))


if __name__ == "__main__":
    main()
