"""A sweep config's experiments, and the files that hold their results."""

import itertools
from typing import Any

from jcseg_jax.calibration.batches import BatchResult
from jcseg_jax.calibration.calibration import to_json
from jcseg_jax.calibration.fitting import calibrate_batch
from jcseg_jax.calibration.plots import to_png
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import CalibrationSettings, SweepConfig
from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import json_bytes
from jcseg_jax.store.outputs import OutputFolder, exclusively
from jcseg_jax.store.records import csv_of

_MAX_EXPERIMENTS = 100_000


def run_sweep(config: SweepConfig) -> BatchResult:
    """Writes `sweep.csv`, `sweep.png` and each experiment's calibration."""
    root, experiments = config.output, _experiments(config)
    table, plot = root / "sweep.csv", root / "sweep.png"
    paths = [root / "calibrations" / f"{index}.json" for index in range(len(experiments))]
    with exclusively(root):
        if table.exists() and not config.overwrite:
            raise InputError(
                f"{table}: already exists. Choose another output, or set overwrite=true."
            )
        folder = OutputFolder(root, overwrite=config.overwrite)
        folder.refuse_others([plot, *paths])
        result = calibrate_batch(
            config.scores,
            experiments,
            test_scores=config.test_scores,
            channels_first=config.channels_first,
            void=config.void,
            priors=config.priors,
            **config.calibration,
        )
        # After a kill, or a shorter sweep, the earlier one's would pass for this one's.
        folder.remove_ours([table, plot, *root.glob("calibrations/*.json")])
        for path, calibration in zip(paths, result.calibrations, strict=True):
            folder.write(path, json_bytes(to_json(calibration)))
        folder.write(plot, to_png(result.plot()))
        folder.write(table, csv_of(result.rows))
    return result


def _experiments(config: SweepConfig) -> list[dict[str, Any]]:
    combinations = itertools.product(config.experiments, *config.vary.values())
    experiments = [
        experiment | dict(zip(config.vary, values, strict=True))
        for experiment, *values in itertools.islice(combinations, _MAX_EXPERIMENTS + 1)
    ]
    if len(experiments) > _MAX_EXPERIMENTS:
        raise InputError(f"vary: gives over {_MAX_EXPERIMENTS:,} experiments. Use fewer values.")
    validate(CalibrationSettings, config.calibration, "calibration.")
    return experiments
