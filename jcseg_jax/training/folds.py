"""Grouped k-fold cross-validation: a model for each validation fold, and one table."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.files import load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.splitting import SPLIT_FILE, MissingFoldError
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.folds import CrossValidation
from jcseg_jax.evaluation.records import figures_of
from jcseg_jax.runtime.progress import Callback, listening, log, tell
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.store.outputs import OutputFolder, remove_empty
from jcseg_jax.store.records import csv_of
from jcseg_jax.store.runs import RUN_FILES
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.pipeline import learn, record_in
from jcseg_jax.training.run import Run, backbone_for, start_run
from jcseg_jax.training.run_folder import claiming
from jcseg_jax.training.testing import evaluate

_FOLDER, _TABLE = "cross_validation", "folds.csv"
_TOO_FEW = (
    "data.train: is too small for two folds. Add labelled images, or set data.holdout: 0 so that "
    "none is kept for the test."
)


class _Fold(NamedTuple):
    sizes: dict[str, int]
    figures: dict[str, dict[str, float]]  # for each calibration
    files: dict[str, bytes]
    caution: str


def cross_validate(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config,
    overrides: Sequence[str] = (),
    *,
    callback: Callback | None = None,
) -> CrossValidation:
    """Trains without each validation fold in turn and tests on it, as `jcseg cross-validate` does.

    Copies and sequences stay in one fold, and the test split is left alone. The table and each
    fold's report go to `OUTPUT/cross_validation`. No model is saved.

    Args:
        config, overrides, callback: As for `train_model`. `data.folds` says how many there are.

    Example:
        result = cross_validate("streets/jcseg.yaml", ["data.folds=3"])
        print(result)
        pandas.DataFrame(result.rows).groupby("calibration").mean_iou.mean()
    """
    config = load_config(config, overrides)
    if config.data.validation_fold is not None:
        raise InputError("data.validation_fold: is set, but cross-validation takes all. Remove it.")
    root = config.output / _FOLDER
    with (
        listening(callback),
        start_run(config.changed(output=root)) as run,
        claiming(run, training=False) as folder,
    ):
        if (root / _TABLE).exists() and not config.overwrite:
            raise InputError(
                f"{root / _TABLE}: already exists. Choose another output, or --set overwrite=true."
            )
        if folder:
            folder.refuse_others(path for name in RUN_FILES for path in root.glob(f"fold_*/{name}"))
        rows, files, cautions = [], dict[Path, bytes](), []
        for fold, (sizes, figures, written, caution) in enumerate(_folds(run, config)):
            tell("fold", fold + 1, config.data.fold_count, **figures["joint"])
            rows += [{"fold": fold, "calibration": key} | sizes | figures[key] for key in figures]
            files |= {root / f"fold_{fold}" / name: content for name, content in written.items()}
            cautions += [f"Fold {fold}: {caution}"] if caution else []
        result = CrossValidation(rows, cautions)
        if folder:
            _replace(folder, files | {root / _TABLE: csv_of(rows + result.summary)})
            log.info(f"{result}\nEvery class and calibration: {root / _TABLE}")
        return result


def _folds(run: Run, config: Config) -> Iterator[_Fold]:
    """Each is what `train` gives for that fold, so no choice is made on another fold's labels."""
    backbone = backbone_for(config, run.devices)
    earlier = record_in(run, config.output)  # The test side of the config's own run stays out.
    for fold in range(config.data.fold_count):
        data = config.data.changed(validation_fold=fold)
        output = config.output / _FOLDER / f"fold_{fold}"
        run = replace(run, config=config.changed(data=data, output=output), seconds={})
        with run.timed("check"):
            try:
                dataset = load_dataset(data, run.cache.root, config.seed, earlier)
            except MissingFoldError:
                if not fold:
                    raise InputError(_TOO_FEW) from None
                log.warning(f"Images, copies and sequences stay whole, so there are {fold} folds.")
                return
            splits = check_data(run, dataset)
        if "test" not in splits or not dataset.record:
            raise InputError(f"Fold {fold} has no image to test on. Lower data.folds.")
        model, _ = learn(run, backbone, dataset, splits["train"], splits["test"])
        counts = run.devices.total(np.array([len(splits["train"]), len(splits["test"])]))
        sizes = dict(zip(("train_images", "test_images"), counts.tolist(), strict=True))
        evaluation = evaluate(run, model, splits["test"], dataset.notes, caution="")
        files = evaluation.files(run.seconds)
        files[SPLIT_FILE] = json_bytes(dataset.record.model_dump())
        yield _Fold(sizes, figures_of(evaluation.metrics), files, evaluation.caution)


def _replace(folder: OutputFolder, files: Mapping[Path, bytes]) -> None:
    """An earlier table goes first and the new one comes last, so none lies beside other folds."""
    folder.remove_ours([folder.root / _TABLE, *folder.root.glob("fold_*/*")])
    remove_empty(*folder.root.glob("fold_*"))
    for path, content in files.items():
        folder.write(path, content)
