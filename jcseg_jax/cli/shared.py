"""Arguments and steps that several commands have."""

import argparse
from pathlib import Path


def add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="RUN", help="a run's output folder")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="YAML")


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for results")


def add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--calibration",
        default="joint",
        metavar="NAME",
        help="joint (the default), area, class_accuracy, pixel_accuracy, mean_iou, platt or "
        "uncalibrated",
    )


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="also replace files that jcseg did not write, or that were changed since",
    )


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting, as in calibration.objective=mean_iou",
    )


def keep_compilations() -> None:
    from jcseg_jax.runtime import compiler
    from jcseg_jax.store.cache import default_directory

    compiler.keep_compilations(default_directory())
