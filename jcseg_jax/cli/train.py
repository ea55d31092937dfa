"""`jcseg train`."""

import argparse

from jcseg_jax.cli.shared import add_config, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_set(parser)


def run(options: argparse.Namespace) -> None:
    """Train, calibrate and evaluate a model."""
    from jcseg_jax.config.files import load_config

    config = load_config(options.config, options.set)
    from jcseg_jax.training.pipeline import train_model

    train_model(config)
