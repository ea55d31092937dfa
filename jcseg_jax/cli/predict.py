"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_out, add_overwrite, add_run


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
        choices=("png", "masks", "labelme", "coco", "geojson"),
        default="png",
        help="png (the default) numbers the classes from 0; masks has the training masks' own "
        "values or colours; labelme and coco are annotations to correct in LabelMe or CVAT; "
        "geojson has polygons",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.data.inputs import refuse_failures
    from jcseg_jax.export.mask_style import with_mask_style
    from jcseg_jax.export.predictions import predict_files
    from jcseg_jax.model.segmenter import Segmenter

    model = Segmenter.load(options.model)
    if options.format == "masks":
        model = with_mask_style(model, options.model)
    choices = options.calibration, options.format, options.confidence, options.overwrite
    done, failures = predict_files(model, options.images, options.out, *choices)
    print(f"Wrote {done} mask{'s' * (done != 1)} to {options.out}")
    refuse_failures(failures)
