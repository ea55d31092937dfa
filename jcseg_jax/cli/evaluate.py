"""`jcseg evaluate`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_config, add_run, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add_config(parser)
    add_set(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: RUN/evaluations/<the config's name>"
    )


def run(options: argparse.Namespace) -> None:
    """Measure a trained model on a config's test split, and write a report."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.training.pipeline import evaluate_model

    folder = options.out or options.model / "evaluations" / options.config.stem
    config = load_config(options.config, [*options.set, f"output={folder}"])
    evaluate_model(options.model, config)
