"""`jcseg sweep`."""

import argparse

from jcseg_jax.cli.shared import add_config, add_set, keep_compilations


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_set(parser)


def run(options: argparse.Namespace) -> None:
    """Run many calibration experiments on saved scores, and write a CSV."""
    from jcseg_jax.calibration.sweeping import run_sweep
    from jcseg_jax.config.files import load_settings
    from jcseg_jax.config.settings import SweepConfig

    config = load_settings(SweepConfig, options.config, options.set)
    keep_compilations()
    print(f"{len(run_sweep(config).rows)} experiments: {config.output / 'sweep.csv'}")
