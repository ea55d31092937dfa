"""Time per pass and peak memory of the SVM and calibration stages, on generated data.

python -m benchmarks.scale

One unit has SIFT Flow's size: 2,488 images of 274 regions and 93 superpixels, with 512 features.
Each case runs in a process of its own, under the default budget of 8 GB.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.machine import describe_machine, seconds
from benchmarks.runs import measure
from jcseg_jax.calibration.search.fitting import fit_calibrations
from jcseg_jax.calibration.search.image_scores import ImageScores
from jcseg_jax.config.settings import CalibrationSettings, SvmSettings
from jcseg_jax.store.cache import Cache
from jcseg_jax.store.stacked import StackedRows
from jcseg_jax.svm import mining
from jcseg_jax.training.calibrating import _SHARE_OF_MEMORY
from jcseg_jax.training.svms import _FOR_FEATURES

IMAGES, REGIONS, SUPERPIXELS, DIMENSIONS = 2488, 274, 93, 512
DISTINCT = 500  # images that are generated; the others repeat them
BUDGET_GB = 8
CASES = ((1, 33), (10, 33), (1, 150), (10, 150))


def labels_of(random: np.random.Generator, classes: int, count: int) -> np.ndarray:
    frequencies = 1 / np.arange(1, classes + 1) ** 1.5
    return random.choice(classes, (DISTINCT, count), p=frequencies / frequencies.sum())


def svm_pass(images: int, classes: int, folder: Path) -> float:
    """The time of the fastest pass over all rows in one mining round."""
    random, cache = np.random.default_rng(0), Cache(folder)
    labels, centres = (
        labels_of(random, classes, REGIONS),
        random.normal(0, 0.15, (classes, DIMENSIONS)),
    )
    for index, own in enumerate(labels):
        vectors = centres[own] + random.standard_normal((REGIONS, DIMENSIONS), np.float32)
        cache.put("features", f"{index:04}", {"vectors": vectors.astype(np.float16)})
    features = StackedRows(
        lambda index: cache.get("features", f"{index % DISTINCT:04}")["vectors"],
        [REGIONS] * images,
        DIMENSIONS,
        _FOR_FEATURES * BUDGET_GB * 1e9,
    )
    signs = (2 * np.eye(classes) - 1).astype(np.int8)
    targets = signs[np.resize(labels, images * REGIONS)]
    measure_all, times = mining._Problem.measure, []

    def timed(problem: mining._Problem, weights: np.ndarray) -> mining._Point:
        points = []
        times.append(seconds(lambda: points.append(measure_all(problem, weights))))
        return points[0]

    mining._Problem.measure, mining.MAX_ROUNDS = timed, 1
    mining.train_svms(features, targets, regularization=2.0, working_set=SvmSettings().working_set)
    return min(times)


def calibration_pass(images: int, classes: int) -> tuple[float, float]:
    """Seconds for a sweep, and the share of the rows that the budget let it use."""
    random = np.random.default_rng(0)
    truth = np.eye(classes, dtype=np.int32)[labels_of(random, classes, SUPERPIXELS)]
    scores = (truth + random.normal(-0.7, 0.4, truth.shape)).astype(np.float32)
    rows = [
        ImageScores(scores[i % DISTINCT].copy(), 700 * truth[i % DISTINCT]) for i in range(images)
    ]
    (fit,) = fit_calibrations(
        lambda: rows,
        [str(index) for index in range(classes)],
        [CalibrationSettings(max_sweeps=2)],
        from_svms=True,
        memory_gb=_SHARE_OF_MEMORY * BUDGET_GB,
    )
    return fit.search_seconds / (len(fit.losses) - 1), fit.rows_used / fit.rows


def main() -> None:
    if sys.argv[1:]:
        stage, units, classes, result = sys.argv[1:]
        size = int(units) * IMAGES, int(classes)
        found = (
            (svm_pass(*size, Path(result).parent), 1)
            if stage == "SVMs"
            else calibration_pass(*size)
        )
        Path(result).write_text(json.dumps(found))
        return
    print(f"{describe_machine()}\n\n| stage | size | classes | pass, s | rows used | peak, GB |")
    print("| --- " * 6 + "|")
    for stage in ("SVMs", "calibration"):
        for units, classes in CASES:
            with tempfile.TemporaryDirectory() as folder:
                result = Path(folder, "result.json")
                peak = measure("-m", "benchmarks.scale", stage, units, classes, result)["peak_gb"]
                spent, share = json.loads(result.read_text())
            print(
                f"| {stage} | {units}x | {classes} | {spent:.2f} | {share:.0%} | {peak:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
