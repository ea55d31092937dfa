"""A run from its config to its model and report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.loading import load_dataset, load_test_split
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation.metrics import format_table
from jcseg_jax.features.backbone import Backbone
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.region_scorer import RegionScorer
from jcseg_jax.model.saving import ModelParts, load_model, save_model
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import write_bytes, write_json
from jcseg_jax.training.backbone import backbone_for
from jcseg_jax.training.checking import check_data, check_output
from jcseg_jax.training.evaluating import Evaluation, evaluate
from jcseg_jax.training.pixel_model import train_pixel_model
from jcseg_jax.training.region_model import train_region_model
from jcseg_jax.training.run import Run, start_run
from jcseg_jax.training.score_saving import save_scores


def train_model(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Sequence[str] = ()
) -> Segmenter:
    """Trains, calibrates, saves and evaluates a model, as `jcseg train` does.

    Args:
        config: A YAML file, or a dict with the same keys.
        overrides: `KEY=VALUE` texts, as for `--set`.
    """
    with start_run(load_config(config, overrides)) as run:
        return Segmenter(*_train(run))


def _train(run: Run) -> ModelParts:
    config = run.config
    with run.timed("check"):
        check_output(run)
        dataset = load_dataset(config.data, run.cache.root, config.seed)
        backbone = backbone_for(run)
        splits = check_data(run, dataset)
    model, scorer = learn(run, backbone, dataset, splits["train"])
    evaluation = evaluate(run, model, splits["test"], config.output.name, dataset.notes)
    with run.timed("save"):
        for split, examples in splits.items() if config.save_scores else ():
            save_scores(run, scorer, examples, split)
        # So late that a run that was killed has no model, and can simply be started again.
        if run.devices.host == 0:
            save_model(model, config.output, overwrite=config.overwrite)
    try:
        if run.devices.host == 0:
            # What an earlier model left here must not pass for this one's.
            for name in ("config.json", "metrics.json", *evaluation.files):
                (config.output / name).unlink(missing_ok=True)
            write_json(config.output / "config.json", run.config.model_dump(mode="json"))
        _publish(run, evaluation, config.output)
    except OSError:
        log.warning(f"The model is saved in {config.output}. `jcseg evaluate` writes its report.")
        raise
    return model


def learn(
    run: Run, backbone: Backbone, dataset: Dataset, examples: Sequence[CheckedExample]
) -> tuple[ModelParts, RegionScorer | PixelScorer]:
    """The model, and its scorer before regions of no weight were dropped."""
    train = train_region_model if run.config.kind == "regions" else train_pixel_model
    scorer, (calibrations, temperatures) = train(run, backbone, examples, dataset.classes)
    name = run.config.features.backbone
    model = ModelParts(dataset.classes, calibrations, name, scorer, dataset.reading, temperatures)
    if isinstance(scorer, PixelScorer) and not scorer.region_weight:
        model = model._replace(scorer=replace(scorer, regions=None))
    return model, scorer


def evaluate_model(model_folder: Path, config: Config) -> None:
    """Writes a saved model's metrics and report on the config's test split."""
    with start_run(config) as run:
        with run.timed("check"):
            model = load_model(model_folder)
            dataset = load_test_split(
                config.data, run.cache.root, config.seed, model.classes, model.reading
            )
            examples = check_data(run, dataset)["test"]
        title = config.output.name
        _publish(run, evaluate(run, model, examples, title, dataset.notes), config.output)


def _publish(run: Run, evaluation: Evaluation, folder: Path) -> None:
    if run.devices.host == 0:
        for name, content in evaluation.files.items():
            write_bytes(folder / name, content)
        write_json(folder / "metrics.json", evaluation.metrics | {"seconds": run.seconds})
        table = format_table(evaluation.metrics["test"], evaluation.metrics["objectives"])
        log.info(f"{evaluation.summary}\n{table}\nReport: {folder / 'report.html'}")
