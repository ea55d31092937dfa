"""The stages in order."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.loading import load_dataset, load_test_split
from jcseg_jax.evaluation.metrics import format_table
from jcseg_jax.features.weights import load_backbone
from jcseg_jax.model.region_scorer import RegionScorer
from jcseg_jax.model.saving import ModelParts, save_model
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import write_bytes, write_json
from jcseg_jax.training.calibrating import calibrate_model, save_scores
from jcseg_jax.training.checking import check_data, check_output
from jcseg_jax.training.evaluating import evaluate
from jcseg_jax.training.features import VectorCache, fit_encoder
from jcseg_jax.training.finetuning import finetune
from jcseg_jax.training.region_split import prepare
from jcseg_jax.training.regions import RegionImage
from jcseg_jax.training.run import Run, start_run
from jcseg_jax.training.svms import fit_svms


def train_model(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Sequence[str] = ()
) -> Segmenter:
    """Trains, calibrates, saves and evaluates a model, as `jcseg train` does.

    Args:
        config: A YAML file, or a dict with the same keys.
        overrides: `KEY=VALUE` texts, as for `--set`.
    """
    with start_run(load_config(config, overrides)) as run:
        return _train(run)


def _train(run: Run) -> Segmenter:
    config = run.config
    with run.timed("check"):
        check_output(run)
        dataset = load_dataset(config.data, run.cache.root, config.seed)
        backbone = load_backbone(
            config.features.backbone, config.features.weights, cache=run.cache.root
        )
        items = {
            split: [RegionImage(one, config.regions, run.cache) for one in checked]
            for split, checked in check_data(run, dataset).items()
        }
    with run.timed("projection"):
        encoder = fit_encoder(run, backbone, items["train"])
    if config.finetune.steps:
        with run.timed("finetune"):
            encoder = fit_encoder(run, finetune(run, encoder, items["train"]), items["train"])
    with run.timed("features"):
        vector_cache = VectorCache(encoder)
        splits = {split: prepare(own, vector_cache, split) for split, own in items.items()}
    with run.timed("svm"):
        svms = fit_svms(run, splits["train"])
    with run.timed("calibration"):
        calibrations = calibrate_model(run, splits["train"], svms, dataset.classes)
    scorer = RegionScorer(config.regions, encoder, svms["weights"])
    model = ModelParts(dataset.classes, calibrations, config.features.backbone, scorer)
    with run.timed("evaluation"):
        test, title = [item.checked for item in items["test"]], config.output.name
        results, files = evaluate(run, model, test, splits["test"].features, title, dataset.notes)
    with run.timed("save"):
        for split, prepared in splits.items() if config.save_scores else ():
            save_scores(run, prepared, svms["weights"], split)
        # So late that a run that was killed has no model, and can simply be started again.
        if run.devices.host == 0:
            save_model(model, config.output, overwrite=config.overwrite)
            write_json(config.output / "config.json", config.model_dump(mode="json"))
    _publish(run, results, files, config.output)
    return Segmenter(*model)


def evaluate_model(model: ModelParts, config: Config, folder: Path) -> None:
    """Writes a saved model's metrics and report on the config's test split."""
    with start_run(config) as run:
        _evaluate(run, model, folder)


def _evaluate(run: Run, model: ModelParts, folder: Path) -> None:
    config = run.config
    with run.timed("check"):
        dataset = load_test_split(config.data, run.cache.root, config.seed, model.classes)
        items = [
            RegionImage(one, model.scorer.settings, run.cache)
            for one in check_data(run, dataset)["test"]
        ]
    with run.timed("features"):
        prepared = prepare(items, VectorCache(model.scorer.encoder), "test")
    with run.timed("evaluation"):
        test = [item.checked for item in items]
        results, files = evaluate(run, model, test, prepared.features, folder.name, dataset.notes)
    _publish(run, results, files, folder)


def _publish(run: Run, results: dict[str, Any], files: dict[str, bytes], folder: Path) -> None:
    if run.devices.host == 0:
        for name, content in files.items():
            write_bytes(folder / name, content)
        write_json(folder / "metrics.json", {"test": results, "seconds": run.seconds})
        log.info(f"{format_table(results)}\nReport: {folder / 'report.html'}")
