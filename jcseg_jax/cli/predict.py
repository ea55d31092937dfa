"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_calibration, add_out, add_overwrite, add_run
from jcseg_jax.errors import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    add_out(parser)
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGE_OR_FOLDER")
    add_calibration(parser)
    parser.add_argument(
        "--confidence", action="store_true", help="also write how sure the model is, as a picture"
    )
    parser.add_argument(
        "--format",
        choices=("png", "masks", "labelme", "coco", "yolo", "geojson"),
        default="png",
        help="png (the default) numbers the classes from 0; masks has the training masks' own "
        "values or colours; labelme and coco are annotations to correct in LabelMe or CVAT; "
        "yolo and geojson have polygons",
    )
    parser.add_argument(
        "--min-area", type=int, metavar="PIXELS", help="drop smaller specks, and fill such holes"
    )
    parser.add_argument(
        "--split",
        action=argparse.BooleanOptionalAction,
        help="separate objects that touch; the default if the training masks number their objects",
    )
    parser.add_argument(
        "--measure", action="store_true", help="also write images.csv and objects.csv"
    )
    parser.add_argument(
        "--pixel-size",
        metavar="SIZE",
        help="a pixel's side, such as 0.25um, for resampling and measuring; by default the file's",
    )
    parser.add_argument(
        "--insist", action="store_true", help="label images whose values the model would refuse"
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.data.inputs import refuse_failures
    from jcseg_jax.export.predictions import write_predictions

    names = "calibration format confidence min_area split measure pixel_size insist overwrite"
    choices = {name: getattr(options, name) for name in names.split()}
    done = write_predictions(options.model, options.images, options.out, **choices)
    tables = ", with images.csv and objects.csv" * bool(done.written and done.is_measured)
    print(f"Wrote {counted(done.written, 'mask')} to {options.out}{tables}")
    if done.unchanged:
        print(
            f"Skipped {counted(done.unchanged, 'image')} already done with this model and options"
        )
    refuse_failures(done.failures)
