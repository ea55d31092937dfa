"""`jcseg download`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=["siftflow"])
    parser.add_argument("folder", type=Path, metavar="DIR")


def run(options: argparse.Namespace) -> None:
    """Download a data set."""
    from jcseg_jax.data.formats.siftflow import download_siftflow

    download_siftflow(options.folder)
    print(f"SIFT Flow is in {options.folder}")
