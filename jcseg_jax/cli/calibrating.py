"""The commands that calibrate saved scores."""

import os
from pathlib import Path

from jcseg_jax.cli.arguments import CONFIG, OUT, SET, argument, command, flag, keep_compilations
from jcseg_jax.errors import InputError


@command(
    OUT,
    SET,
    argument("scores", "SCORES", "a folder with one .npz file for each image"),
    flag("--channels-first", "dense scores are (C, h, w), as in PyTorch"),
    argument("--void", "VALUE", "each further label to ignore, such as 255", int, action="append"),
    argument("--priors", "N,N,...", "each class's share, or number, of the training pixels", str),
)
def calibrate(
    out: Path,
    overrides: list[str],
    scores: Path,
    channels_first: bool,
    void: list[int] | None,
    priors: str | None,
) -> None:
    """Calibrate any model's saved scores."""
    from jcseg_jax.calibration.calibration import FILE_NAME
    from jcseg_jax.calibration.score_set import ScoreSet
    from jcseg_jax.config.files import load_settings, validate
    from jcseg_jax.config.settings import CalibrateConfig, ScoreForm
    from jcseg_jax.store.atomic import remove_stale_drafts

    config, target = load_settings(CalibrateConfig, {}, overrides), out / FILE_NAME
    if priors and config.priors:
        raise InputError("--priors and --set priors say the same thing. Remove one.")
    _refuse_existing(target, config.overwrite)
    out.mkdir(parents=True, exist_ok=True)
    remove_stale_drafts(out)
    keep_compilations()
    form = {
        "channels_first": channels_first or config.channels_first,
        "void": (void or []) + config.void,
        "priors": priors.split(",") if priors else config.priors,
    }
    score_set = ScoreSet(scores, None, None, validate(ScoreForm, form))
    result = score_set.fit([config.calibration])[0].calibration
    _refuse_existing(target, config.overwrite)  # Another job may have finished meanwhile.
    result.save(target)
    print(f"{result}\nSaved: {target}")


@command(CONFIG, SET)
def sweep(config: Path, overrides: list[str]) -> None:
    """Run many calibration experiments on saved scores, and write a CSV."""
    from jcseg_jax.calibration.sweeping import run_sweep
    from jcseg_jax.config.files import load_settings
    from jcseg_jax.config.settings import SweepConfig

    settings = load_settings(SweepConfig, config, overrides)
    keep_compilations()
    print(f"{len(run_sweep(settings).rows)} experiments: {settings.output / 'sweep.csv'}")


def _refuse_existing(target: Path, overwrite: bool) -> None:
    if os.path.lexists(target) and not overwrite:
        raise InputError(
            f"{target}: already exists. Choose another --out, or --set overwrite=true."
        )
