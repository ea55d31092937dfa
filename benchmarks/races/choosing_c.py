"""The paper's method from tags at one C, after each relabelling, on every fifth training image.

python -m benchmarks.races.choosing_c CONFIG KEY=VALUE... OUTPUT.json

The features are those of a run on all training images, so they are computed once. Only their
projection has seen the validation images, and it needs no labels.
"""

import json
import sys
from pathlib import Path

import numpy as np

from jcseg_jax.calibration.measures import overall
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.searches import fit_calibrations
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.regions.svm.samples import by_tags
from jcseg_jax.regions.svm.training import Svms, alternate, strengths_for, train_svms
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.split import prepare
from jcseg_jax.training.regions.vectors import VectorCache, canvas_size, fit_encoder
from jcseg_jax.training.run import backbone_for, start_run


def main() -> None:
    path, *overrides, output = sys.argv[1:]
    reuse_large_buffers()
    config, found = load_config(path, [*overrides, "supervision=full"]), []
    # The check would refuse an objective for tags beside the masks that validation needs.
    with start_run(config.model_copy(update={"calibration": type(config.calibration)()})) as run:
        dataset = load_dataset(config.data, run.cache.root, config.seed)
        examples = check_data(run, dataset)["train"]
        items = [RegionImage(one, config.regions, run.cache) for one in examples]
        backbone = backbone_for(config, run.devices)
        cache = VectorCache(fit_encoder(run, backbone, canvas_size(run, items), items))
        tagged = [
            RegionImage(one.without_mask(), config.regions, run.cache)
            for at, one in enumerate(examples)
            if at % 5
        ]
        train, validation = (
            prepare(tagged, cache, "train"),
            prepare(items[::5], cache, "validation"),
        )
        features = np.concatenate([cache.vectors(item) for item in tagged])

        def solve(targets: np.ndarray, start: np.ndarray | None) -> Svms:
            strengths, tolerance = strengths_for(config.svm.c, targets), config.svm.tolerance
            svms = train_svms(
                features, targets, regularization=strengths, tolerance=tolerance, start=start
            )
            data = CalibrationData(train.rows(svms.weights), dataset.classes, from_svms=True)
            ((fit, _),) = fit_calibrations(data, [config.calibration])
            sigmoids = np.array([(-np.ones_like(fit.a), np.zeros_like(fit.b)), (fit.a, fit.b)])
            counts = sum(one.confusions(sigmoids) for one in validation.rows(svms.weights))
            found.append(overall(counts, tags=False)["class_accuracy"].tolist())
            print(
                f"Uncalibrated and joint after {len(found) - 1} relabellings: {found[-1]}",
                flush=True,
            )
            return svms

        pairs = zip(tagged, train.forests, strict=True)
        targets = np.concatenate(
            [by_tags(item.checked.tags, own.trees.num_regions) for item, own in pairs]
        )
        alternate(features, targets, solve, config.svm.rounds)
    Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
