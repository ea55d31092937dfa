"""`jcseg export`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_calibration, add_overwrite, add_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.onnx")
    add_calibration(parser)
    parser.add_argument(
        "--int8", action="store_true", help="store weights in one byte each, and say what is lost"
    )
    parser.add_argument(
        "--check",
        type=Path,
        nargs="+",
        default=[],
        metavar="IMAGE_OR_FOLDER",
        help="check the file on these; by default on the run's test images, or on generated ones",
    )
    parser.add_argument(
        "--no-data",
        type=float,
        metavar="VALUE",
        help="the value of pixels that get no class; by default that of the training images",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    """Write a trained model as one ONNX file, which needs only ONNX Runtime."""
    from jcseg_jax.runtime.extras import require

    require("onnx", "jcseg export", "onnx", "onnxruntime")
    from jcseg_jax.export.onnx.shipping import export_onnx

    names = "calibration", "int8", "check", "no_data", "overwrite"
    choices = {name: getattr(options, name) for name in names}
    print(*export_onnx(options.model, options.out, **choices), sep="\n")
