"""`jcseg export`."""

from pathlib import Path
from typing import Any

from jcseg_jax.cli import arguments
from jcseg_jax.cli.arguments import argument, command, flag, keep_compilations


@command(
    arguments.RUN,
    argument("--out", "FILE.onnx", "the file to write", required=True),
    arguments.CALIBRATION,
    flag("--int8", "store weights in one byte each, and say what is lost"),
    argument(
        "--check",
        "IMAGE_OR_FOLDER",
        "check the file on these; by default on the run's test images, or on generated ones",
        nargs="+",
        default=[],
    ),
    argument("--no-data", "VALUE", "marks pixels of no class; by default as in training", float),
    arguments.OVERWRITE,
)
def export(model: Path, out: Path, **choices: Any) -> None:
    """Write a trained model as one ONNX file, which needs only ONNX Runtime."""
    from jcseg_jax.runtime.extras import require

    require("onnx", "jcseg export", "onnx", "onnxruntime")
    from jcseg_jax.export.onnx.shipping import export_onnx

    keep_compilations()
    print(*export_onnx(model, out, **choices), sep="\n")
