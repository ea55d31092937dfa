"""Times each stage beside its peer on SIFT Flow, and prints the tables of docs/performance.md.

python -m benchmarks.stages DATA      # DATA holds siftflow/; nothing else should be running

The cold run of `benchmarks.paper` is reused if it is there. Regions and the backbone run on a
sample of the images and LinearSVC on a sample of the classes; their times are scaled up.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks import machine, paper_algorithm, peers
from benchmarks.runs import ROOT, Runs, measure
from jcseg_jax import Segmenter
from jcseg_jax.calibration.search.image_scores import ImageScores
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config, SvmSettings
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.model.region_scorer import region_scores
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.features import VectorCache
from jcseg_jax.training.region_split import RegionSplit, prepare
from jcseg_jax.training.regions import RegionImage
from jcseg_jax.training.run import start_run
from jcseg_jax.training.samples import targets_of

SAMPLE_IMAGES = 100
SAMPLE_CLASSES = 4


def training_corpus(config: Config, model: Segmenter) -> tuple[RegionSplit, int]:
    """The training split, and the number of images in both splits."""
    with start_run(config) as run:
        dataset = load_dataset(config.data, run.cache.root, config.seed)
        splits = check_data(run, dataset)
        items = [RegionImage(checked, config.regions, run.cache) for checked in splits["train"]]
        return prepare(items, VectorCache(model._scorer.encoder), "train"), sum(
            map(len, splits.values())
        )


def pack(split: RegionSplit, scores: np.ndarray) -> paper_algorithm.Packed:
    shapes = split.forests
    lengths = [(shape.num_regions, shape.parents.shape[1], len(shape.sizes)) for shape in shapes]
    return paper_algorithm.Packed(
        scores,
        np.concatenate([shape.parents for shape in shapes], axis=1),
        np.concatenate([shape.node_regions for shape in shapes], axis=1),
        np.concatenate([shape.pixels for shape in shapes]),
        np.cumsum([(0, 0, 0), *lengths], axis=0),
    )


def race_all(
    split: RegionSplit, model: Segmenter, images: int, rows: list[ImageScores]
) -> dict[str, peers.Race]:
    def scaled(race: peers.Race) -> peers.Race:
        fields = ("ours", "peer", "operations")
        return race._replace(
            **{name: getattr(race, name) * images / len(sample) for name in fields}
        )

    sample = split.items[:: len(split.items) // SAMPLE_IMAGES]
    photos = [item.source() for item in sample]
    features = np.concatenate([split.vector_cache.vectors(item) for item in split.items])
    pairs = zip(split.items, split.forests, strict=True)
    targets = np.concatenate([targets_of(item, shape, "purity") for item, shape in pairs])
    # Classes from rare to common, since LinearSVC's time depends on that.
    places = (np.arange(SAMPLE_CLASSES) + 0.5) * targets.shape[1] / SAMPLE_CLASSES
    classes = np.argsort((targets > 0).sum(axis=0))[places.astype(int)]
    strength = SvmSettings().regularization / np.sqrt(len(split.items))
    packed = pack(split, region_scores(features, model._scorer.svms))
    tags = np.array([item.checked.tags for item in split.items])
    weak_rows = [ImageScores(image.scores, tags=own) for image, own in zip(rows, tags, strict=True)]
    return {
        "regions, OpenCV": scaled(peers.regions(photos, [item.labels() for item in sample])),
        "backbone, PyTorch": scaled(peers.backbone(model._scorer.encoder, photos)),
        "full sweep, the paper's": peers.calibration(rows, packed, packed.pixels.sum(axis=0)),
        "weak sweep, the paper's": peers.calibration(weak_rows, packed, tags),
        "SVMs, LinearSVC": peers.svms(features, targets, strength, classes),
    }


def print_races(races: dict[str, peers.Race], cold: float, sweeps: int) -> None:
    rate, bandwidth = machine.matrix_rate(), machine.memory_bandwidth()
    print(f"{machine.describe_machine()}: {rate / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s\n")
    print("| stage, peer | ours, s | peer, s | ratio | compilation, s | of the limit | same work |")
    print("| --- " * 7 + "|")
    for name, race in races.items():
        share = max(race.operations / rate, race.traffic / bandwidth) / race.ours
        print(
            f"| {name} | {race.ours:.3g} | {race.peer:.3g} | {race.peer / race.ours:.1f}x "
            f"| {race.compilation:.1f} | {f'{share:.0%}' if share else '-'} | {race.check} |"
        )
    repeats = {"full": sweeps, "weak": 0}
    total = sum(race.peer * repeats.get(name[:4], 1) for name, race in races.items())
    print(
        f"| cold training, their sum | {cold:.0f} | {total:.0f} | {total / cold:.1f}x "
        f"| included | - | {sweeps} sweeps |"
    )


def print_latency(model: Segmenter, run: Path, item: RegionImage) -> None:
    image = item.source()
    warm = machine.first_and_best(lambda: model.predict(image), 10)[1]
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "jcseg_jax", "predict", run, item.checked.example.source, "--out", folder
        cold = min(measure(*command)["wall"] for _ in range(2))
    print(f"\nPrediction: {1000 * warm:.0f} ms warm; {cold:.1f} s for a new process.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "paper")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    runs = Runs(options.data.resolve(), options.runs.resolve(), ("model=regions",))
    cold = runs.train("siftflow", "siftflow")["wall"]
    # Compilation is to be measured, not loaded.
    jax.config.update("jax_enable_compilation_cache", False)
    model = Segmenter.load(runs.folder / "siftflow")
    places = [
        "model=regions",
        f"data.root={runs.data / 'siftflow'}",
        f"cache={runs.folder / 'cache'}",
    ]
    split, images = training_corpus(load_config(ROOT / "configs/siftflow.yaml", places), model)
    rows = split.rows(model._scorer.svms)
    print_races(race_all(split, model, images, rows), cold, model.calibrations["joint"].sweeps)
    print_latency(model, runs.folder / "siftflow", split.items[0])


if __name__ == "__main__":
    main()
