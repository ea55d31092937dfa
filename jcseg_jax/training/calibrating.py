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
from jcseg_jax.training.region_split import Corpus
from jcseg_jax.training.run import Run

_SHARE_OF_MEMORY = 0.5


def calibrate_model(
    run: Run, corpus: Corpus, svms: Arrays, classes: list[str]
) -> dict[str, Calibration]:
    rows = corpus.rows(svms["weights"])
    with steps("calibration sweeps") as report:
        (fit,) = fit_calibrations(
            lambda: rows,
            classes,
            [run.config.calibration],
            from_svms=True,
            memory_gb=_SHARE_OF_MEMORY * run.config.memory_gb,
            layout=run.layout,
            report=report,
        )
    report_sampling(fit)
    return {
        "uncalibrated": Calibration(-np.ones(len(classes)), np.zeros(len(classes))),
        "platt": Calibration(svms["platt_a"], svms["platt_b"]),
        "joint": calibration_of(fit),
    }


def save_scores(run: Run, corpus: Corpus, weights: np.ndarray, split: str) -> None:
    """Writes what `jcseg calibrate` and `jcseg sweep` read."""
    folder, layout = run.config.output / "scores" / split, run.layout
    if layout.host == 0:
        shutil.rmtree(folder, ignore_errors=True)
    layout.total(np.zeros(1))  # No host may write before the old scores are gone.
    scored = zip(corpus.items, corpus.node_scores(weights), strict=True)
    for index, (item, scores) in enumerate(scored):
        forest, labels = item.forest(), item.labels()
        superpixels = resize_labels(forest.superpixels.astype(np.int16), item.facts.shape)
        truth: dict[str, Any] = {"tags": item.facts.tags} if labels is None else {"labels": labels}
        name = (
            f"{layout.host + layout.hosts * index:06}_{Path(item.facts.example.name).stem[:60]}.npz"
        )
        with replacing(folder / name, durable=False) as file:
            np.savez_compressed(
                file, scores=scores, superpixels=superpixels, parents=forest.parents, **truth
            )
