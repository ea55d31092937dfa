"""`calibrate` beside its peers, for three models on four data sets: docs/results/calibration.md.

python -m benchmarks.pages.calibration DATA      # DATA holds the four data sets

Nothing else should be running.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.pages.writing import TITLES, require_all, start_page, write_page
from benchmarks.peers import calibration as peers
from benchmarks.runs import Runs, measure
from jcseg_jax import calibrate_batch
from jcseg_jax.calibration.image_scores import count_labels
from jcseg_jax.calibration.inputs.score_files import check_scores, read_arrays
from jcseg_jax.calibration.labelling import coarse_scores
from jcseg_jax.calibration.measures import mean_dice, overall
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.upsampling import enlarge
from jcseg_jax.config.settings import ScoreForm
from jcseg_jax.runtime.threads import map_in_threads

MODELS = {"plain": "plain head", "weighted": "weighted head", "svms": "SVMs"}
METRICS = {
    "mean_iou": "Mean IoU",
    "class_accuracy": "Class accuracy",
    "dice": "Dice",
    "pixel_accuracy": "Pixel accuracy",
}
PEERS = ("argmax", "logit adjustment", "vector scaling", "rankseg")


def metrics_of(counts: np.ndarray) -> dict[str, np.ndarray]:
    return overall(counts, tags=False) | {"dice": mean_dice(counts)}


def rankseg_counts(folder: Path, sigmoids: np.ndarray) -> np.ndarray:
    def count(path: Path) -> np.ndarray:
        image = check_scores(read_arrays(path), str(path))
        dense = image.superpixels is None
        scores = (
            enlarge(image.scores, image.labels.shape)
            if dense
            else coarse_scores(image)[image.superpixels]
        )
        labels = peers.rankseg_labels(scores, sigmoids).astype(np.int16).reshape(1, -1)
        return count_labels(labels, image.labels.ravel(), None, scores.shape[2])[0]

    torch.set_num_threads(1)
    return np.array(list(map_in_threads(count, sorted(folder.iterdir()))))


def compare(folder: Path, model: str) -> dict[str, Any]:
    """Everything is fitted on the validation images, and then measured once on the test images."""
    validation, test = (folder / model / split for split in ("validation", "test"))
    log_priors, fitting = (
        np.load(folder / "log_shares.npy"),
        ScoreSet(validation, None, None, ScoreForm()),
    )
    plain = np.array([-np.ones(fitting.classes), np.zeros(fitting.classes)])
    adjustments = peers.logit_adjustments(log_priors)
    tuning = metrics_of(sum(map_in_threads(lambda i: i.confusions(adjustments), fitting)))
    scaled = peers.vector_scaling(CalibrationData(fitting, [""] * fitting.classes).sample)
    experiments = [{"objective": metric} for metric in METRICS]
    ours, informed = (
        calibrate_batch(validation, experiments, priors=priors).calibrations
        for priors in (None, np.exp(log_priors))
    )
    sigmoids = {}
    for metric, own, other in zip(METRICS, ours, informed, strict=True):
        sigmoids |= {
            (metric, "argmax"): plain,
            (metric, "logit adjustment"): adjustments[tuning[metric].argmax()],
            (metric, "vector scaling"): scaled,
            (metric, "ours"): (own.a, own.b),
            (metric, "with priors"): (other.a, other.b),
        }
    stacked, images = np.array(list(sigmoids.values())), ScoreSet(test, None, None, ScoreForm())
    found = np.stack(list(map_in_threads(lambda i: i.confusions(stacked), images)), axis=1)
    ranked = rankseg_counts(test, plain if model == "plain" else scaled)
    counts = dict(zip(sigmoids, found, strict=True)) | {(m, "rankseg"): ranked for m in METRICS}

    results: dict[str, Any] = defaultdict(dict)
    for (metric, method), own in counts.items():
        results[metric][method] = float(metrics_of(own.sum(axis=0))[metric])
        if metric == "mean_iou":
            results["image_iou"][method] = float(metrics_of(own)[metric].mean())
    for metric, own in zip(METRICS, ours, strict=True):
        results[metric]["expected gain"] = own.expected_gain
    return results


def summarise(rows: list[dict[str, float]], method: str) -> dict[str, float]:
    """In points, beside logit adjustment and beside the best peer."""
    gaps = np.array([100 * (row[method] - max(row[peer] for peer in PEERS)) for row in rows])
    leads = np.array([100 * (row[method] - row["logit adjustment"]) for row in rows])
    close = int(np.sum(gaps >= -0.3))
    return {"lead": leads.mean(), "least": leads.min(), "close": close, "worst": gaps.min()}


def surprises(rows: list[dict[str, float]]) -> dict[str, float]:
    """By how many points the expected gain exceeded the one on the test images."""
    excess = [100 * ((row["expected gain"] or 0) - row["ours"] + row["argmax"]) for row in rows]
    return {"median": np.median(np.abs(excess)), "most": max(excess)}


def scores_of(runs: Runs, name: str) -> Path:
    if not ((folder := runs.folder / name) / "done").exists():
        measure("-m", "benchmarks.pages.model_scores", runs.data, name, folder)
    return folder


def compare_models(runs: Runs, name: str) -> dict[str, Any]:
    return {title: compare(scores_of(runs, name), model) for model, title in MODELS.items()}


def speeds(runs: Runs) -> dict[str, Any]:
    for name in ("siftflow", "camvid", "cracks"):
        scores_of(runs, name)
    return runs.result("speed", "races.calibration_speed", runs.folder)


def main() -> None:
    runs, rows = start_page("calibration", __doc__)
    found = {title: rows.get(name, compare_models, runs, name) for name, title in TITLES.items()}
    speed = rows.get("speed", speeds, runs)
    require_all(rows)
    results = {f"{data}, {model}": own for data in found for model, own in found[data].items()}
    summary = {
        metric: {
            method: summarise([own[metric] for own in results.values()], method)
            for method in ("ours", "with priors")
        }
        for metric in METRICS
    }
    write_page(
        rows,
        results=results,
        summary=summary,
        surprise=surprises([own[metric] for own in results.values() for metric in METRICS]),
        tables=METRICS,
        peers=PEERS,
        speed=speed,
    )


if __name__ == "__main__":
    main()
