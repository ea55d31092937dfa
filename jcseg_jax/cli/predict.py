"""`jcseg predict`."""

from argparse import BooleanOptionalAction
from pathlib import Path
from typing import Any

from jcseg_jax.cli import arguments
from jcseg_jax.cli.arguments import argument, command, flag, keep_compilations
from jcseg_jax.errors import counted


@command(
    arguments.RUN,
    arguments.OUT,
    arguments.IMAGES,
    arguments.CALIBRATION,
    flag("--confidence", "also write how sure the model is, as a picture"),
    argument(
        "--format",
        "FORMAT",
        "png (the default) numbers the classes from 0; masks has the training masks' values or "
        "colours; labelme and coco are annotations to correct in LabelMe or CVAT; yolo and geojson "
        "have polygons",
        str,
        choices=("png", "masks", "labelme", "coco", "yolo", "geojson"),
        default="png",
    ),
    argument(
        "--min-area", "PIXELS", "drop smaller specks, and fill such holes; in 3D, voxels", int
    ),
    flag(
        "--split",
        "separate objects that touch; the default if the training masks number their objects",
        action=BooleanOptionalAction,
    ),
    flag("--measure", "also write images.csv and objects.csv"),
    arguments.PIXEL_SIZE,
    argument(
        "--stack",
        "KIND",
        "volume if a stack that does not say so lies along depth; slices to label and measure "
        "each slice of any stack by itself",
        str,
        choices=("volume", "slices"),
    ),
    flag("--keep-strays", "keep the stray 3D parts that a model has learned to remove"),
    flag("--insist", "label images whose values the model would refuse"),
    arguments.OVERWRITE,
)
def predict(model: Path, images: list[Path], out: Path, **choices: Any) -> None:
    """Label images with a trained model."""
    from jcseg_jax.data.inputs import refuse_failures
    from jcseg_jax.export.predictions import write_predictions

    keep_compilations()
    done = write_predictions(model, images, out, **choices)
    tables = ", with images.csv and objects.csv" * bool(done.written and done.is_measured)
    print(f"Wrote {counted(done.written, 'mask')} to {out}{tables}")
    if tables:
        print("Those areas count pixels, errors included. `jcseg sample` gives them error bars.")
    if done.unchanged:
        skipped = counted(done.unchanged, "image")
        print(f"Skipped {skipped} already done with this model and options")
    refuse_failures(done.failures)
