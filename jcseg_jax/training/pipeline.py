"""A run from its config to its model and report."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.classes import find_class
from jcseg_jax.data.dataset import Dataset, SplitRecord
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.looks import Appearance, Look
from jcseg_jax.data.splitting import SPLIT_FILE, read_record
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.store.outputs import OutputFolder
from jcseg_jax.store.runs import replace_run
from jcseg_jax.training.checking import check_data, check_unseen
from jcseg_jax.training.pixel_model import train_pixel_model
from jcseg_jax.training.region_model import train_region_model
from jcseg_jax.training.resolved import settings_of
from jcseg_jax.training.run import Run, start_run
from jcseg_jax.training.run_folder import claiming, replace_report
from jcseg_jax.training.score_saving import save_scores
from jcseg_jax.training.splitting import splitting_for
from jcseg_jax.training.testing import Evaluation, evaluate, preview
from jcseg_jax.training.weights import Backbones, backbones_for

_UNRECORDED = (
    " This model was saved without a record of its training images, so the figures hold only if "
    "it has not learned these."
)


def train_model(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Sequence[str] = ()
) -> Segmenter:
    """Trains, calibrates, saves and evaluates a model, as `jcseg train` does.

    Args:
        config: A YAML file, or a dict with the same keys.
        overrides: `KEY=VALUE` texts, as for `--set`.
    """
    return train_and_report(load_config(config, overrides))


def train_and_report(config: Config, estimate: str = "") -> Segmenter:
    """Without a test split, the report opens with the caller's `estimate` of the accuracy."""
    with start_run(config) as run, claiming(run, training=True) as folder:
        return _train(run, folder, estimate)


def _train(run: Run, folder: OutputFolder | None, estimate: str) -> Segmenter:
    config = run.config
    with run.timed("check"):
        earlier = _record_in(run, config.output)
        dataset = load_dataset(config.data, run.cache.root, config.seed, earlier)
        backbones = backbones_for(config, run.cache.root, run.devices)
        splits = check_data(run, dataset)
    run.resolved["data.score_repeats"] = dataset.scores_repeats
    model, scorer = learn(run, backbones, dataset, splits["train"])
    if "test" in splits:
        evaluation = evaluate(run, model, splits["test"], config.output.name, dataset.notes)
    else:
        evaluation = preview(
            run, model, splits["train"], config.output.name, dataset.notes, estimate
        )
    with run.timed("disputes"):
        evaluation = evaluation.with_disputes(run, model, splits["train"])
    with run.timed("save"):
        for split, examples in splits.items() if config.save_scores else ():
            save_scores(run, scorer, examples, split)
    if folder is None:
        return model
    files = {SPLIT_FILE: json_bytes(dataset.record.model_dump())} if dataset.record else {}
    files["config.json"] = json_bytes(settings_of(run, model))
    replace_run(folder, model.save, files | _report_files(run, evaluation))
    _announce(evaluation, config.output)
    return model


def learn(
    run: Run, backbones: Backbones, dataset: Dataset, examples: Sequence[CheckedExample]
) -> tuple[Segmenter, RegionScorer | PixelScorer]:
    """The model, and its scorer before regions of no weight were dropped."""
    name = run.config.data.background
    background = None if name is None else find_class(name, dataset.classes)
    if name is not None and background is None:
        raise InputError(
            f"data.background: '{name}' is no class. {suggestion(name, dataset.classes)}"
        )
    train = train_region_model if run.config.kind == "regions" else train_pixel_model
    scorer, calibrated = train(run, backbones, examples, dataset.classes)
    sides = np.sqrt(run.devices.gather(np.prod([one.extent for one in examples], axis=1)))
    low, high = np.quantile(sides, [0.02, 0.98]).round(1).tolist()
    looks = run.devices.gather_texts([one.look.as_json() for one in examples if one.look])
    appearance = Appearance.of([*map(Look.of_json, looks)])
    model = Segmenter(
        dataset.classes,
        scorer,
        Inputs(dataset.reading, appearance, (low, high), scorer.resizes),
        *calibrated,
        mask_style=dataset.mask_style(),
        trained_on=dataset.trained_on,
        background=background,
    )
    if isinstance(scorer, PixelScorer) and not scorer.region_weight:
        model = model.without_regions()
    return replace(model, splitting=splitting_for(run, model, examples)), scorer


def evaluate_model(path: Path, config: Config) -> None:
    """Writes a saved model's metrics and report on the config's images that it never saw."""
    model = Segmenter.load(path)
    with start_run(config) as run, claiming(run, training=False) as folder:
        with run.timed("check"):
            dataset, examples = check_unseen(run, model, _record_in(run, run_folder(path)))
        caution = "" if model.trained_on else _UNRECORDED
        evaluation = evaluate(run, model, examples, config.output.name, dataset.notes, caution)
        if folder:
            replace_report(folder, _report_files(run, evaluation))
            _announce(evaluation, config.output)


def _record_in(run: Run, folder: Path) -> SplitRecord | None:
    """Host 0's, as the others may not see its files."""
    own = read_record(folder) if run.devices.host == 0 else None
    texts = run.devices.gather_texts([json.dumps(own.model_dump())] if own else [])
    return SplitRecord(**json.loads(texts[0])) if texts else None


def _report_files(run: Run, evaluation: Evaluation) -> dict[str, bytes]:
    metrics = json_bytes(evaluation.metrics | {"seconds": run.seconds})
    return evaluation.files() | {"metrics.json": metrics}


def _announce(evaluation: Evaluation, folder: Path) -> None:
    log.info(f"{evaluation.summary}\nReport: {folder / 'report.html'}")
