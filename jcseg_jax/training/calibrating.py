"""The three calibrations of a trained model, and its scores for further experiments."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.calibration.calibration import Calibration, calibration_of
from jcseg_jax.calibration.score_set import report_sampling
from jcseg_jax.calibration.search.fitting import fit_calibrations
from jcseg_jax.data.images import resize_labels
from jcseg_jax.runtime.progress import steps
from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.cache import Arrays
from jcseg_jax.training.region_split import RegionSplit
from jcseg_jax.training.run import Run

_SHARE_OF_MEMORY = 0.5


def calibrate_model(
    run: Run, prepared: RegionSplit, svms: Arrays, classes: list[str]
) -> dict[str, Calibration]:
    rows = prepared.rows(svms["weights"])
    with steps("calibration sweeps") as report:
        (fit,) = fit_calibrations(
            lambda: rows,
            classes,
            [run.config.calibration],
            from_svms=True,
            memory_gb=_SHARE_OF_MEMORY * run.config.memory_gb,
            devices=run.devices,
            report=report,
        )
    report_sampling(fit)
    return {
        "uncalibrated": Calibration(-np.ones(len(classes)), np.zeros(len(classes))),
        "platt": Calibration(svms["platt_a"], svms["platt_b"]),
        "joint": calibration_of(fit),
    }


def save_scores(run: Run, prepared: RegionSplit, weights: np.ndarray, split: str) -> None:
    """Writes what `jcseg calibrate` and `jcseg sweep` read."""
    folder, devices = run.config.output / "scores" / split, run.devices
    if devices.host == 0:
        shutil.rmtree(folder, ignore_errors=True)
    devices.total(np.zeros(1))  # No host may write before the old scores are gone.
    scored = zip(prepared.items, prepared.node_scores(weights), strict=True)
    for index, (item, scores) in enumerate(scored):
        forest, labels = item.forest(), item.labels()
        superpixels = resize_labels(forest.superpixels.astype(np.int16), item.checked.shape)
        truth: dict[str, Any] = (
            {"tags": item.checked.tags} if labels is None else {"labels": labels}
        )
        number, stem = devices.host + devices.hosts * index, Path(item.checked.example.name).stem
        name = f"{number:06}_{stem[:60]}.npz"
        with replacing(folder / name, durable=False) as file:
            np.savez_compressed(
                file, scores=scores, superpixels=superpixels, parents=forest.parents, **truth
            )
