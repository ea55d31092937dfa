"""`jcseg predict`."""

import argparse
from pathlib import Path

from jcseg_jax.cli.shared import add_calibration, add_out, add_overwrite, add_run
from jcseg_jax.errors import InputError, counted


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
    parser.add_argument("--split", action="store_true", help="separate objects that touch")
    parser.add_argument(
        "--measure", action="store_true", help="also write images.csv and objects.csv"
    )
    parser.add_argument(
        "--pixel-size",
        metavar="SIZE",
        help="a pixel's side for --measure, such as 0.25um; by default the file's own",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.data.inputs import refuse_failures
    from jcseg_jax.export.predictions import predict_files
    from jcseg_jax.model.segmenter import Segmenter

    if options.pixel_size and not options.measure:
        raise InputError("--pixel-size: applies to the tables. Add --measure.")
    model = Segmenter.load(options.model)
    if options.format == "masks":
        from jcseg_jax.export.run_config import with_mask_style

        model = with_mask_style(model, options.model)
    choices = options.calibration, options.format, options.confidence, options.overwrite
    objects = {key: vars(options)[key] for key in ("min_area", "split", "measure", "pixel_size")}
    done, failures = predict_files(model, options.images, options.out, *choices, **objects)
    tables = ", with images.csv and objects.csv" * bool(done and options.measure)
    print(f"Wrote {counted(done, 'mask')} to {options.out}{tables}")
    refuse_failures(failures)
