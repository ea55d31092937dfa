"""`jcseg suggest` against random choice: the mean IoU after one round of labelling.

python -m benchmarks.races.suggesting NAME DATA CACHE OUTPUT.json
"""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.runs import ROOT
from jcseg_jax import Segmenter, fit
from jcseg_jax.calibration.measures import overall
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.evaluation.metrics import confusion_matrix, pixel_counts
from jcseg_jax.evaluation.suggestions import rank, uncertainty_of
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.runtime.threads import map_in_threads

SEEDS, FIRST, ADDED = 3, 4, 4
POOL, TESTED = 44, 40  # at most
SETTINGS = {"recipe": "fast", "pixels": {"scale": 1, "steps": 200}}


def main(name: str, data: str, cache: str, output: str) -> None:
    reuse_large_buffers()
    config = load_config(ROOT / "configs" / f"{name}.yaml", [f"data.root={data}"])
    dataset = load_dataset(config.data, Path(cache), 0)
    train, test = dataset.splits["train"], dataset.splits["test"]
    test = test[:: -(-len(test) // TESTED)]

    def trained(indices: list[int], seed: int) -> Segmenter:
        images = [train[index].read_image() for index in sorted(indices)]
        readers = [train[index].read_labels for index in sorted(indices)]
        labels = [read(image.shape[:2]) for read, image in zip(readers, images, strict=True)]
        return fit(images, labels, dataset.classes, cache=cache, seed=seed, **SETTINGS)

    def mean_iou(model: Segmenter) -> float:
        confusion = 0
        for example in test:
            labels = model.predict(example.read_image())
            confusion += confusion_matrix(
                example.read_labels(labels.shape), labels, len(model.classes)
            )
        return float(overall(pixel_counts(confusion), tags=False)["mean_iou"])

    def suggested(model: Segmenter, pool: list[int]) -> list[int]:
        seen = map_in_threads(lambda index: uncertainty_of(model, train[index].rendering()), pool)
        return [pool[place] for place in rank(list(seen), ADDED)]

    results = {"random": [], "suggested": []}
    for seed in range(SEEDS):
        order = np.random.default_rng(seed).permutation(len(train)).tolist()
        first, pool = order[:FIRST], order[FIRST:][:POOL]
        choices = {"random": pool[:ADDED], "suggested": suggested(trained(first, seed), pool)}
        for way, added in choices.items():
            results[way].append(mean_iou(trained(first + added, seed)))
        print(name, results, flush=True)
    Path(output).write_text(json.dumps(results | {"first": FIRST, "added": ADDED, "pool": POOL}))


if __name__ == "__main__":
    main(*sys.argv[1:])
