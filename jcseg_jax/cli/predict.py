"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_out, add_run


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
    parser.add_argument(
        "--confidence", action="store_true", help="also write how sure the model is, as a picture"
    )
    parser.add_argument(
        "--format",
        choices=("png", "labelme", "coco"),
        default="png",
        help="masks (the default), or annotations to correct in LabelMe or CVAT",
    )


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.model.files import predict_files
    from jcseg_jax.model.inputs import refuse_failures
    from jcseg_jax.model.segmenter import Segmenter

    model, choices = Segmenter.load(options.model), (options.format, options.confidence)
    done, failures = predict_files(
        model, options.images, options.out, options.calibration, *choices
    )
    print(f"Wrote {done} mask{'s' * (done != 1)} to {options.out}")
    refuse_failures(failures)
