"""The time of a billion logits, and of a batch of experiments beside a loop of single runs.

python -m benchmarks.races.calibration_speed RUNS OUTPUT.json

RUNS holds the scores that `benchmarks.pages.calibration` saved.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.runs import measure
from jcseg_jax import calibrate, calibrate_batch

EXPERIMENTS = 32
# Images, classes, height and width.
BILLIONS = {"19 classes": (101, 19, 512, 1024), "one logit a pixel": (955, 1, 1024, 1024)}
STARTS = [{"a_start": a, "search": "grid"} for a in np.linspace(-12, -2, EXPERIMENTS)]
BLENDS = [{"objective": {"class_accuracy": k, "mean_iou": 31 - k}} for k in range(EXPERIMENTS)]
EXACT = [start | {"search": "exact", "max_sweeps": 3, "memory_gb": 0.1} for start in STARTS]
BATCHES = {
    "blends of objectives, the default search": ("camvid/plain", BLENDS),
    "starts, `search: grid`": ("siftflow/svms", STARTS),
    "starts, `search: exact`, three sweeps, `memory_gb: 0.1`": ("cracks/plain", EXACT),
    "blends of objectives, `search: grid`": (
        "siftflow/svms",
        [b | {"search": "grid"} for b in BLENDS],
    ),
}


def generated(images: int, channels: int, *size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One image of noisy logits that neglect rare classes, rolled to make the others."""
    random, classes = np.random.default_rng(0), max(2, channels)
    shares = 1 / np.arange(1, classes + 1) ** 2
    labels = random.choice(classes, np.array(size) // 8, p=shares / shares.sum())
    labels = labels.repeat(8, axis=0).repeat(8, axis=1).astype(np.uint8)
    logits = 2 * random.standard_normal((classes, *size), np.float32)
    logits += 4 * (labels == np.arange(classes)[:, None, None]) + 2 * np.log(shares)[:, None, None]
    logits = logits[1:] - logits[:1] if channels == 1 else logits
    return ((np.roll(logits, i, axis=1), np.roll(labels, i, axis=0)) for i in range(images))


def race(folder: Path, experiments: list[dict[str, Any]]) -> dict[str, float]:
    """Both sides are warm, and take arrays that are already in memory."""
    images = [dict(np.load(path)) for path in sorted(folder.iterdir())]
    calibrate(images, **experiments[0]), calibrate_batch(images, experiments)
    began = time.perf_counter()
    together = calibrate_batch(images, experiments).calibrations
    between = time.perf_counter()
    alone = [calibrate(images, **experiment) for experiment in experiments]
    loop = time.perf_counter() - between
    for one, other in zip(together, alone, strict=True):
        np.testing.assert_array_equal([one.a, one.b], [other.a, other.b])
    return {"images": len(images), "batch": between - began, "loop": loop}


def main() -> None:
    if sys.argv[1] in BILLIONS:
        print(
            calibrate(generated(*BILLIONS[sys.argv[1]]), channels_first=True, objective="mean_iou")
        )
        return
    runs, output = map(Path, sys.argv[1:])
    billions = {
        name: measure("-m", "benchmarks.races.calibration_speed", name) for name in BILLIONS
    }
    batches = {
        name: race(runs / scores / "validation", experiments)
        for name, (scores, experiments) in BATCHES.items()
    }
    output.write_text(json.dumps({"billions": billions, "batches": batches}))


if __name__ == "__main__":
    main()
