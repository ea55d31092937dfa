"""Trains the SVMs, and fits Platt scaling to their samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jcseg_jax.calibration.platt import platt_scaling
from jcseg_jax.calibration.propagation import best_class
from jcseg_jax.calibration.search.fitting import fit_calibrations
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.runtime.progress import log, steps, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.cache import Arrays, digest
from jcseg_jax.store.stacked import StackedRows
from jcseg_jax.svm.alternation import alternate
from jcseg_jax.svm.mining import Svms, score_blocks, train_svms
from jcseg_jax.training.region_split import Corpus
from jcseg_jax.training.run import Run
from jcseg_jax.training.samples import purity_targets, targets_of

# Shares of the memory budget. A working set needs about 8 bytes a feature and 40 a class, a row.
_FOR_FEATURES, _FOR_WORKING_SET = 0.3, 0.2


def fit_svms(run: Run, corpus: Corpus) -> Arrays:
    """The SVMs' `weights`, and `platt_a` and `platt_b`."""
    config = run.config

    def targets_at(index: int) -> np.ndarray:
        return targets_of(corpus.items[index], corpus.outlines[index], config.svm.samples)

    indices = range(len(corpus.items))
    targets = list(track(map_in_threads(targets_at, indices), "samples", len(indices)))
    # With the paper's samples, the mask's regions have vectors too.
    inputs = [
        digest(item.key, own, shape.pixels if len(own) > shape.num_regions else None)
        for item, shape, own in zip(corpus.items, corpus.outlines, targets, strict=True)
    ]
    settings = config.svm.model_dump(), config.supervision, _working_set(run, corpus)
    key = digest(run.all_texts(inputs), corpus.extractor.key, settings)
    return run.fetch_jointly("svms", key, partial(_fit, run, corpus, targets))


def _working_set(run: Run, corpus: Corpus) -> int:
    row_bytes = 8 * corpus.extractor.dimensions + 40 * len(corpus.items[0].facts.tags)
    affordable = int(_FOR_WORKING_SET * run.config.memory_gb * 1e9 / row_bytes)
    return min(run.config.svm.working_set, affordable * run.layout.hosts)


def _fit(run: Run, corpus: Corpus, by_image: list[np.ndarray]) -> Arrays:
    settings, layout = run.config.svm, run.layout
    features = _stack_vectors(run, corpus, [len(own) for own in by_image])
    targets = np.concatenate(by_image)
    by_image.clear()
    # More images need less regularisation. Regions of one image add little that is independent.
    strength = settings.regularization / np.sqrt(layout.total(np.array(len(corpus.items))))

    with steps("SVM rounds") as report:

        def train(targets: np.ndarray, start: np.ndarray | None = None) -> Svms:
            return train_svms(
                features,
                targets,
                regularization=strength,
                tolerance=settings.tolerance,
                working_set=_working_set(run, corpus),
                start=start,
                layout=layout,
                report=report,
            )

        if run.config.supervision == "full":
            svms = train(targets)
        else:
            svms, targets, rounds = alternate(features, targets, train, settings.rounds, layout)
            log.info(f"The regions were relabelled {rounds} times.")
            if settings.self_training:
                targets = _own_labels(run, corpus, svms.weights, targets)
                svms = train(targets, svms.weights)
    if svms.gap > settings.tolerance:
        log.warning(
            f"The SVMs stopped before reaching svm.tolerance (the bound is {svms.gap:.2g}). "
            "Raise svm.working_set or svm.regularization."
        )

    def scored() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = 0
        for scores in score_blocks(svms.weights, features):
            yield scores, targets[first : first + len(scores)]
            first += len(scores)

    a, b = platt_scaling(scored(), targets.shape[1], layout)
    return {"weights": svms.weights, "platt_a": a, "platt_b": b}


def _stack_vectors(run: Run, corpus: Corpus, lengths: list[int]) -> StackedRows:
    extractor = corpus.extractor

    def load(index: int) -> np.ndarray:
        vectors = extractor.vectors(corpus.items[index])
        if lengths[index] == len(vectors):
            return vectors
        return np.concatenate([vectors, extractor.truth_vectors(corpus.items[index])])

    extended = [
        item
        for item, shape, length in zip(corpus.items, corpus.outlines, lengths, strict=True)
        if length > shape.num_regions
    ]
    for _ in track(
        map_in_threads(extractor.truth_vectors, extended), "true regions", len(extended)
    ):
        pass
    budget = _FOR_FEATURES * run.config.memory_gb * 1e9
    return StackedRows(load, lengths, extractor.dimensions, budget)


def _own_labels(run: Run, corpus: Corpus, weights: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Targets from the calibrated model's labelling of each image, limited to the image's tags."""
    rows = corpus.rows(weights)
    names = [str(index) for index in range(len(weights))]
    budget = _FOR_FEATURES * run.config.memory_gb
    (fit,) = fit_calibrations(
        lambda: rows,
        names,
        [CalibrationSettings()],
        from_svms=True,
        memory_gb=budget,
        layout=run.layout,
    )
    parts = []
    for image, shape in zip(rows, corpus.outlines, strict=True):
        labels = best_class(image.scores, fit.a, np.where(image.tags, fit.b, np.inf))  # type: ignore[arg-type]
        counts = (labels[:, None] == np.arange(len(weights))) * image.tags * shape.sizes[:, None]
        parts.append(np.where(image.tags, purity_targets(shape, counts), np.int8(-1)))  # type: ignore[arg-type]
    targets = np.concatenate(parts)
    lost = run.layout.total((targets > 0).sum(axis=0)) == 0
    targets[:, lost] = before[:, lost]
    return targets
