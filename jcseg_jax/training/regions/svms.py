"""Trains the SVMs, and fits Platt scaling to their samples."""

import numpy as np

from jcseg_jax.calibration.platt import platt_scaling
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.searches import fit_calibrations
from jcseg_jax.calibration.upsampling import best_class
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.regions.svm.problem import score_blocks
from jcseg_jax.regions.svm.samples import by_purity
from jcseg_jax.regions.svm.training import (
    Svms,
    alternate,
    strengths_for,
    train_svms,
    with_lost_classes,
)
from jcseg_jax.runtime.progress import log, map_tracked, steps
from jcseg_jax.store.atomic import scratch_file
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.store.stacked import StackedRows
from jcseg_jax.training.regions.images import targets_of
from jcseg_jax.training.regions.split import RegionSplit
from jcseg_jax.training.run import Run

# Shares of the memory budget. A working set needs about 8 bytes a feature and 40 a class, a row.
_FOR_FEATURES, _FOR_WORKING_SET = 0.3, 0.2


def fit_svms(
    run: Run,
    split: RegionSplit,
    ignored: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Arrays:
    """The SVMs' `weights`, and `platt_a` and `platt_b`. `ignored` marks validation images."""
    config, vectors = run.config, split.vector_cache

    def targets_at(index: int) -> np.ndarray:
        targets = targets_of(split.items[index], split.forests[index], config.svm.samples)
        return np.zeros_like(targets) if ignored is not None and ignored[index] else targets

    targets = list(map_tracked(targets_at, range(len(split.items)), "samples"))
    lengths = list(map(len, targets))
    # With the paper's samples, the mask's regions have vectors too.
    masks = [counted.pixels if config.svm.samples == "paper" else None for counted in split.forests]
    inputs = list(map(digest, [item.key for item in split.items], targets, masks))
    settings = config.svm.model_dump(), config.supervision, _working_set(run, split)
    # Entries without a count of the rounds have other keys.
    key = digest(run.devices.gather_texts(inputs), vectors.key, settings, "rounds")
    key = key if start is None else digest(key, start)

    def load(index: int) -> np.ndarray:
        kinds = [False] if masks[index] is None else [False, True]
        parts = [vectors.vectors(split.items[index], truth) for truth in kinds]
        return np.concatenate(parts)[: lengths[index]]

    def fit() -> Arrays:
        budget = _FOR_FEATURES * config.memory_gb * 1e9
        with scratch_file(run.cache.root) as overflow:
            features = StackedRows(load, lengths, vectors.dimensions, budget, overflow)
            return _fit(run, split, features, targets, start)

    return run.fetch_jointly("svms", key, fit)


def _working_set(run: Run, split: RegionSplit) -> int:
    row_bytes = 8 * split.vector_cache.dimensions + 40 * len(split.items[0].checked.tags)
    affordable = int(_FOR_WORKING_SET * run.config.memory_gb * 1e9 / row_bytes)
    return min(run.config.svm.working_set, affordable * run.devices.hosts)


def _fit(
    run: Run,
    split: RegionSplit,
    features: StackedRows,
    by_image: list[np.ndarray],
    start: np.ndarray | None,
) -> Arrays:
    settings, c, devices = run.config.svm, run.config.svm.fixed_c, run.devices
    targets = np.concatenate(by_image)
    by_image.clear()
    # More images need less regularisation. Regions of one image add little that is independent.
    strength = settings.regularization / np.sqrt(devices.total(np.array(len(split.items))))
    if settings.c and not c:
        log.warning("svm.regularization is set, so svm.c is not used.")

    rounds = 0
    with steps("SVM rounds") as report:

        def train(targets: np.ndarray, start: np.ndarray | None = None) -> Svms:
            return train_svms(
                features,
                targets,
                regularization=strengths_for(c, targets, devices) if c else strength,
                tolerance=settings.tolerance,
                working_set=_working_set(run, split),
                start=start,
                devices=devices,
                report=report,
            )

        if run.config.supervision == "full" or run.config.kind != "regions":
            svms = train(targets, start)
        else:
            svms, targets, rounds = alternate(features, targets, train, settings.rounds, devices)
            log.info(f"The regions were relabelled {rounds} times.")
            if settings.self_training:
                targets = with_lost_classes(_predicted(run, split, svms.weights), targets, devices)
                svms = train(targets, svms.weights)
    if svms.gap > settings.tolerance:
        log.warning(
            f"The SVMs stopped before reaching svm.tolerance (the bound is {svms.gap:.2g}). "
            + ("Lower svm.c." if c else "Raise svm.working_set or svm.regularization.")
        )
    scored = ((scores, targets[rows]) for rows, scores in score_blocks(svms.weights, features))
    a, b = platt_scaling(scored, targets.shape[1], devices)
    return {"weights": svms.weights, "platt_a": a, "platt_b": b, "rounds": np.array(rounds)}


def _predicted(run: Run, split: RegionSplit, weights: np.ndarray) -> np.ndarray:
    """Targets from the calibrated model's labelling of each image, limited to the image's tags."""
    rows, names = split.rows(weights), [str(index) for index in range(len(weights))]
    budget = _FOR_FEATURES * run.config.memory_gb
    data = CalibrationData(rows, names, budget, run.devices, from_svms=True)
    fit = fit_calibrations(data, [CalibrationSettings()])[0].calibration
    parts = []
    for image, (trees, sizes, _) in zip(rows, split.forests, strict=True):
        labels = best_class(image.scores, fit.a, np.where(image.tags, fit.b, np.inf))
        counts = (labels[:, None] == np.arange(len(weights))) * image.tags * sizes[:, None]
        parts.append(np.where(image.tags, by_purity(trees, counts, sizes), np.int8(-1)))
    return np.concatenate(parts)
