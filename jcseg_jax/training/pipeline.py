"""A run from its config to its model and report."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.classes import background_of, find_class
from jcseg_jax.data.dataset import Dataset, SplitRecord
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.looks import Appearance, Look
from jcseg_jax.data.splitting import SPLIT_FILE, read_record
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.evaluation.gallery import outlines_shown
from jcseg_jax.evaluation.records import figures_of
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.progress import Callback, listening, log, tell
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.store.runs import replace_run
from jcseg_jax.training.checking import check_data, check_unseen
from jcseg_jax.training.disputes import find_disputes
from jcseg_jax.training.pixel_model import train_pixel_model
from jcseg_jax.training.region_model import train_region_model
from jcseg_jax.training.resolved import settings_of
from jcseg_jax.training.run import Run, backbone_for, start_run
from jcseg_jax.training.run_folder import claiming, replace_report
from jcseg_jax.training.score_saving import save_scores
from jcseg_jax.training.splitting import splitting_for
from jcseg_jax.training.testing import evaluate, preview

_UNRECORDED = (
    " This model was saved without a record of its training images, so the figures hold only if "
    "it has not learned these."
)


def train_model(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config,
    overrides: Sequence[str] = (),
    *,
    callback: Callback | None = None,
) -> Segmenter:
    """Trains, calibrates, saves and evaluates a model, as `jcseg train` does.

    Args:
        config: A YAML file, or a dict with the same keys.
        overrides: `KEY=VALUE` texts, as for `--set`.
        callback: A function that gets an `Event` for each step and each measurement.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     config = {"output": folder, "data": {"format": "demo", "scenes": 2}}
        ...     train_model(config, ["pixels.head=linear"]).classes[:2]
        ['sky', 'grass']
    """
    config = load_config(config, overrides)
    with listening(callback), start_run(config) as run, claiming(run, training=True) as folder:
        with run.timed("check"):
            earlier = record_in(run, config.output)
            dataset = load_dataset(config.data, run.cache.root, config.seed, earlier)
            backbone = backbone_for(config, run.devices)
            splits = check_data(run, dataset)
        train, test = splits["train"], splits.get("test", [])
        model, scorer = learn(run, backbone, dataset, train, test)
        if test:
            evaluation = evaluate(run, model, test, dataset.notes, caution="")
            tell("test", **figures_of(evaluation.metrics)["joint"])
        else:
            evaluation = preview(run, model, train, dataset.notes)
        with run.timed("save"):
            for split, examples in splits.items() if config.save_scores else ():
                save_scores(run, scorer, examples, split)
        if folder:
            with run.timed("disputes"):
                rows, shown = find_disputes(run, model, train)
            report = replace(evaluation.report, disputed=rows, disputed_shown=shown)
            report.outlines = outlines_shown([*train, *test], model.classes)
            files = evaluation._replace(report=report).files(run.seconds)
            files |= {SPLIT_FILE: json_bytes(dataset.record.model_dump())} if dataset.record else {}
            files["config.json"] = json_bytes(settings_of(run, model, dataset))
            replace_run(folder, model.save, files)
            log.info(f"{evaluation.summary}\nReport: {config.output / 'report.html'}")
        return model


def learn(
    run: Run,
    backbone: Backbone,
    dataset: Dataset,
    examples: Sequence[CheckedExample],
    upcoming: Sequence[CheckedExample] = (),
) -> tuple[Segmenter, RegionScorer | PixelScorer]:
    """The model, and its scorer before regions of no weight were dropped.

    Idle cores may encode the `upcoming` images meanwhile. Nothing is learned of them.
    """
    name = run.config.data.background
    background = None if name is None else find_class(name, dataset.classes)
    if name is not None and background is None:
        raise InputError(
            f"data.background: '{name}' is no class. {suggestion(name, dataset.classes)}"
        )
    scorer: RegionScorer | PixelScorer
    if run.config.kind == "regions":
        scorer, calibrated = train_region_model(run, backbone, examples, dataset.classes)
    else:
        ground = background_of(dataset.classes) if background is None else background
        scorer, calibrated = train_pixel_model(
            run, backbone, examples, dataset.classes, ground, upcoming
        )
    sees_depth = isinstance(scorer, PixelScorer) and bool(scorer.depth)
    for sweep, loss in enumerate(losses := calibrated.calibrations["joint"].losses):
        tell("calibration", sweep, len(losses) - 1, loss=loss)
    sides = np.sqrt(run.devices.gather(np.prod([checked.extent for checked in examples], axis=1)))
    low, high = np.quantile(sides, [0.02, 0.98]).round(1).tolist()
    looks = run.devices.gather_texts([image.look.as_json() for image in examples if image.look])
    appearance = Appearance.of([*map(Look.of_json, looks)])
    model = Segmenter(
        dataset.classes,
        scorer,
        Inputs(dataset.reading, appearance, (low, high), scorer.resizes, sees_depth),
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
            dataset, examples = check_unseen(run, model, record_in(run, run_folder(path)))
        caution = "" if model.trained_on else _UNRECORDED
        evaluation = evaluate(run, model, examples, dataset.notes, caution)
        if folder:
            replace_report(folder, evaluation.files(run.seconds))
            log.info(f"{evaluation.summary}\nReport: {config.output / 'report.html'}")


def record_in(run: Run, folder: Path) -> SplitRecord | None:
    """Host 0's, as the others may not see its files."""
    record = read_record(folder) if run.devices.host == 0 else None
    texts = run.devices.gather_texts([json.dumps(record.model_dump())] if record else [])
    return SplitRecord(**json.loads(texts[0])) if texts else None
