"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_out, add_run
from jcseg_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add_out(parser)
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE_OR_FOLDER")


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.model.files import predict_files
    from jcseg_jax.model.segmenter import Segmenter

    done, failures = predict_files(Segmenter.load(options.model), options.images, options.out)
    print(f"Wrote {done} mask{'s' * (done != 1)} to {options.out}")
    if failures:
        raise InputError("These inputs were skipped:\n  " + "\n  ".join(failures))
