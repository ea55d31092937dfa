"""Times the stages of `model: regions` before the calibration beside their peers, on SIFT Flow.

python -m benchmarks.races.stages DATA FOLDER OUTPUT.json

Regions and backbones run on a sample of the images.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import machine
from benchmarks.alexnet_weights import alexnet_file
from benchmarks.races import stage_races as peers
from benchmarks.races.race import Race
from benchmarks.races.siftflow import trained_split
from jcseg_jax.backbones.registry import BACKBONES
from jcseg_jax.config.settings import SvmSettings
from jcseg_jax.training.regions.images import targets_of
from jcseg_jax.training.regions.split import RegionSplit

SAMPLE_IMAGES = 100
# Each classic backbone's images, and the paper's `features.size` for it.
CLASSIC = {"vgg16": ("VGG16", 6, 608), "alexnet": ("AlexNet", 4, 256)}
FEW_REGIONS = 45_000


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "folder", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    split, vectors, _ = trained_split(options.data, options.folder)
    races, limits = {}, [machine.limits()]
    for group in (partial(race_images, split, options.folder), partial(race_svms, split, vectors)):
        races |= group()
        limits.append(machine.limits())  # One try may fall in a slow spell.
    rate, bandwidth = map(max, zip(*limits, strict=True))
    found = {name: race.as_row(rate, bandwidth) for name, race in races.items()}
    options.output.write_text(json.dumps({"races": found, "rate": rate, "bandwidth": bandwidth}))


if __name__ == "__main__":
    main()
