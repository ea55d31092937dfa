"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_out, add_run
from jcseg_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add_out(parser)
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE_OR_FOLDER")
    parser.add_argument(
        "--calibration",
        default="joint",
        metavar="NAME",
        help="joint (the default), class_accuracy, pixel_accuracy, mean_iou, platt or uncalibrated",
    )


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.model.files import predict_files
    from jcseg_jax.model.segmenter import Segmenter

    model = Segmenter.load(options.model)
    done, failures = predict_files(model, options.images, options.out, options.calibration)
    print(f"Wrote {done} mask{'s' * (done != 1)} to {options.out}")
    if failures:
        raise InputError("These inputs were skipped:\n  " + "\n  ".join(failures))
