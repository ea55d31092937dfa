"""`jcseg calibrate`."""

import argparse
import os
from pathlib import Path

from jcseg_jax.cli.shared import add_out, add_set, keep_compilations
from jcseg_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser)
    add_set(parser)
    parser.add_argument(
        "scores", type=Path, metavar="SCORES", help="a folder with one .npz file for each image"
    )
    parser.add_argument(
        "--channels-first", action="store_true", help="dense scores are (C, h, w), as in PyTorch"
    )
    parser.add_argument(
        "--void",
        type=int,
        action="append",
        default=[],
        metavar="VALUE",
        help="a label to ignore besides -1, such as 255; may be repeated",
    )
    parser.add_argument(
        "--priors",
        type=lambda text: text.split(","),
        metavar="N,N,...",
        help="each class's share, or number, of the pixels that trained the model",
    )


def run(options: argparse.Namespace) -> None:
    """Calibrate any model's saved scores."""
    from jcseg_jax.calibration.calibration import FILE_NAME
    from jcseg_jax.calibration.score_set import ScoreSet
    from jcseg_jax.config.files import load_settings, validate
    from jcseg_jax.config.settings import CalibrateConfig, ScoreForm
    from jcseg_jax.store.atomic import remove_stale_drafts

    config, target = load_settings(CalibrateConfig, {}, options.set), options.out / FILE_NAME
    if options.priors and config.priors:
        raise InputError("--priors and --set priors say the same thing. Remove one.")
    _refuse_existing(target, config.overwrite)
    options.out.mkdir(parents=True, exist_ok=True)
    remove_stale_drafts(options.out)
    keep_compilations()
    form = {
        "channels_first": options.channels_first or config.channels_first,
        "void": options.void + config.void,
        "priors": options.priors or config.priors,
    }
    scores = ScoreSet(options.scores, None, None, validate(ScoreForm, form))
    result = scores.fit([config.calibration])[0].calibration
    _refuse_existing(target, config.overwrite)  # Another job may have finished meanwhile.
    result.save(target)
    print(f"{result}\nSaved: {target}")


def _refuse_existing(target: Path, overwrite: bool) -> None:
    if os.path.lexists(target) and not overwrite:
        raise InputError(
            f"{target}: already exists. Choose another --out, or --set overwrite=true."
        )
