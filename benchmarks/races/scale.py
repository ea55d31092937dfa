"""Time and peak memory of the pixel head, the SVMs and calibration, on generated data.

python -m benchmarks.races.scale OUTPUT.json

One unit has SIFT Flow's size: 2,488 images of 274 regions and 93 superpixels, with 512 features,
and with maps of 384 x 384 pixels. Each case runs in a process of its own, within 8 GB.
"""

import itertools
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.machine import seconds
from benchmarks.runs import measure
from jcseg_jax.backbones.registry import load_backbone
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.searches import fit_calibrations
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.head import Plan
from jcseg_jax.regions.svm.training import train_svms
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.store.atomic import scratch_file
from jcseg_jax.store.stacked import StackedRows
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.pixels.targets import steps_for, training_set
from jcseg_jax.training.pixels.tiling import Tiler, with_labels
from jcseg_jax.training.regions.svms import _FOR_FEATURES
from jcseg_jax.training.run import start_run

IMAGES, REGIONS, SUPERPIXELS, DIMENSIONS = 2488, 274, 93, 512
DISTINCT = 250  # images that are generated; the others repeat them
BUDGET_GB = 8
UNITS = (1, 10)


def labels_of(random: np.random.Generator, classes: int, count: int) -> np.ndarray:
    frequencies = 1 / np.arange(1, classes + 1) ** 1.5
    return random.choice(classes, (DISTINCT, count), p=frequencies / frequencies.sum())


def head(images: int, classes: int, folder: Path) -> tuple[float, float]:
    """Seconds to train it, with the maps in the cache."""
    data = {"format": "demo", "scenes": DISTINCT}
    config = load_config({"output": folder, "cache": folder, "data": data, "memory_gb": BUDGET_GB})
    with start_run(config) as run:
        examples = check_data(run, load_dataset(config.data, folder, 0))["train"]
        tiler = Tiler(Resolution(size=384), Encoder(load_backbone()), None, run.cache)
        distinct = with_labels(tiler.tiles(examples, "train"))
        tiles = [
            replace(one, checked=replace(one.checked, number=index))
            for index, one in zip(range(images), itertools.cycle(distinct))
        ]
        plan = Plan(steps_for(images * 384**2), recipe=config.resolved_recipe, memory_gb=BUDGET_GB)
        data = training_set(run, tiles, np.zeros(images, bool), 1, plan, scenes=True)
        return seconds(lambda: Decoder.fit(data)), 1


def svms(images: int, classes: int, folder: Path) -> tuple[float, float]:
    """Seconds to stack the features and train to the default tolerance."""
    random = np.random.default_rng(0)
    labels = labels_of(random, classes, REGIONS)
    centres = random.normal(0, 0.15, (classes, DIMENSIONS))
    vectors = np.float16(
        [centres[own] + random.normal(size=(REGIONS, DIMENSIONS)) for own in labels]
    )
    targets = (2 * np.eye(classes) - 1).astype(np.int8)[np.resize(labels, images * REGIONS)]
    options = {"regularization": 2.0, "working_set": 40_000}

    def train(count: int) -> None:
        with scratch_file(folder) as overflow:
            sizes = [REGIONS] * count, DIMENSIONS, _FOR_FEATURES * BUDGET_GB * 1e9
            features = StackedRows(lambda index: vectors[index % DISTINCT], *sizes, overflow)
            train_svms(features, targets[: count * REGIONS], **options)

    train(DISTINCT)  # compiles
    return seconds(lambda: train(images)), 1


def sweep(images: int, classes: int, folder: Path) -> tuple[float, float]:
    """Seconds for a sweep, and the share of the rows that the budget let it use."""
    random = np.random.default_rng(0)
    truth = np.eye(classes, dtype=np.int32)[labels_of(random, classes, SUPERPIXELS)]
    scores = (truth + random.normal(-0.7, 0.4, truth.shape)).astype(np.float32)
    rows = [
        ImageScores(scores[i % DISTINCT].copy(), 700 * truth[i % DISTINCT]) for i in range(images)
    ]
    data = CalibrationData(rows, list(map(str, range(classes))), BUDGET_GB / 2, from_svms=True)
    ((fit, _),) = fit_calibrations(data, [CalibrationSettings(max_sweeps=2)])
    return fit.search_seconds / fit.sweeps, fit.rows_used / fit.rows


STAGES = {"pixel head": (head, [7]), "SVMs": (svms, [33, 150]), "a sweep": (sweep, [33, 150])}


def case(stage: str, units: int, classes: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        cost = measure("-m", "benchmarks.races.scale", result, stage, units, classes)
        spent, share = json.loads(result.read_text())
    return {"seconds": spent, "rows_used": share, "peak_gb": cost["peak_gb"]}


def main() -> None:
    output, *one = sys.argv[1:]
    found: object
    if one:
        reuse_large_buffers()
        found = STAGES[one[0]][0](int(one[1]) * IMAGES, int(one[2]), Path(output).parent)
    else:
        found = [
            {"stage": stage, "classes": classes, "sizes": [case(stage, n, classes) for n in UNITS]}
            for stage, (_, counts) in STAGES.items()
            for classes in counts
        ]
    Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
