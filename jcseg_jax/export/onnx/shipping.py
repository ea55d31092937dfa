"""A saved model as a checked ONNX file."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.data.looks import Appearance
from jcseg_jax.errors import InputError
from jcseg_jax.export.onnx.assembly import most_pixels, onnx_model
from jcseg_jax.export.onnx.checking import Checker, Predict, runner, samples_for
from jcseg_jax.export.onnx.rendering import band_count, value_type
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.sample_calibration import load_calibrated
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.store.outputs import OutputFolder


def export_onnx(
    run: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    calibration: str = "joint",
    int8: bool = False,
    check: Sequence[Path] = (),
    no_data: float | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Does what `jcseg export` does, and returns the lines that it prints.

    Args:
        run: The folder of a saved model.
        path: The file to write.
        calibration: The one of the model's that the file applies, or a sample's folder.
        int8: Whether to store each weight in one byte.
        check: Images, or folders of them, on which to compare the file with `predict`. By default
            they are the run's test images, or else generated ones.
        no_data: The value of pixels that get no class. By default it is the training images'.
        overwrite: Whether to replace a file that jcseg did not write.

    Example:
        print(*export_onnx("streets/run", "streets.onnx", int8=True), sep="\\n")
    """
    if (path := Path(path)).is_dir():
        raise InputError(f"{path}: is a folder. Give --out a file's name, such as model.onnx.")
    whole = load_calibrated(run, calibration)
    if not isinstance(whole.scorer, PixelScorer):
        raise InputError(
            f"{run}: has `model: regions`, and ONNX cannot hold Selective Search. Train with "
            "`model: pixels` to export."
        )
    whole = whole if no_data is None else _with_no_data(whole, no_data)
    model, classes = whole.without_regions(), len(whole.classes)
    if calibration not in model.calibrations:
        raise InputError(f"{calibration}: calibrates the model with regions, which ONNX lacks.")
    advice = "Choose another --out, or add --overwrite."
    folder = OutputFolder(path.parent, overwrite=overwrite, advice=advice)
    folder.refuse_others([path])

    def predictor(model: Segmenter) -> Predict:
        # Cut and generated images are unlike the training images, and need no word on that.
        lenient = model.given(sides=None, appearance=Appearance())
        return partial(lenient.predict_proba, calibration=calibration)

    is_lossy, limit = int8 or model is not whole, most_pixels(model)
    checker = Checker(*samples_for(model, Path(run), check, 24 if is_lossy else 4, limit))
    exact = runner(content := onnx_model(model, calibration).SerializeToString())
    subject = "Before int8, it" if int8 else "It"
    reference = "`predict`" if model is whole else "that head's `predict`"
    lines = [f"{subject} agrees with {reference} on {checker.agreement(exact, predictor(model))}."]
    if model is not whole:
        whose = "a calibration of its own" if whole.head_alone else "the whole model's calibration"
        lines.insert(0, f"Regions cannot be exported. This is the pixel head alone, with {whose}.")
        lines.append(f"Leaving the regions out {checker.cost(predictor(whole), exact, classes)}")
    if model.inputs.sees_depth:
        lines.append(
            "It sees one slice at a time, so its labels of a volume differ from `predict`'s. "
            "Unlike that, it does not turn a NIfTI's slices or scale their brightness."
        )
    if int8:
        content = onnx_model(model, calibration, int8=True).SerializeToString()
        lines.append(f"Int8 {checker.cost(exact, runner(content), classes)}")
    folder.write(path, content)
    return [f"Wrote {path} ({len(content) / 1e6:.1f} MB).", *_demands(model, limit), *lines]


def _with_no_data(model: Segmenter, value: float) -> Segmenter:
    kind = value_type(model.inputs.reading)
    limits = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    if not limits.min <= value <= limits.max or (kind.kind != "f" and value % 1):
        raise InputError(f"--no-data: the file takes {kind}, and {value:g} is no number of that.")
    return model.given(reading=model.inputs.reading.changed(no_data=value))


def _demands(model: Segmenter, limit: int) -> Iterator[str]:
    """What `predict` reads from a file, and the exported file's user must see to."""
    reading = model.inputs.reading
    shape = f"(height, width, {band_count(reading) or 'bands'})"
    yield f"It takes `image`, {value_type(reading)} of shape {shape}, with up to {limit:,} pixels."
    if any(names := reading.band_names):
        yield f"Its bands are, in this order: {', '.join(name or 'unnamed' for name in names)}."
    if reading.pixel_metres:
        yield f"Resample images to pixels of {reading.pixel_metres[1]:.3g} m first."
    if reading.no_data is not None:
        yield f"The value {reading.no_data:g} means no data, and gets the label -1."
