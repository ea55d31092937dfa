"""`jcseg evaluate`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_config, add_overwrite, add_run, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add_config(parser)
    add_set(parser)
    add_overwrite(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: RUN/evaluations/<the config's name>"
    )


def run(options: argparse.Namespace) -> None:
    """Measure a trained model on a config's test split, and write a report."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.training.pipeline import evaluate_model

    folder = options.out or options.model / "evaluations" / options.config.stem
    # The config's own `overwrite` speaks of another folder.
    overrides = [f"overwrite={options.overwrite}", *options.set, f"output={folder}"]
    config = load_config(options.config, overrides)
    evaluate_model(options.model, config)
