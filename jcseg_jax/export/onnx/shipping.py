"""A saved model as a checked ONNX file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.errors import InputError
from jcseg_jax.export.onnx.assembly import most_pixels, onnx_model
from jcseg_jax.export.onnx.checking import Check
from jcseg_jax.export.onnx.rendering import band_count, value_type
from jcseg_jax.export.onnx.samples import samples_for
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.store.outputs import OutputFolder

_CHECKED, _COMPARED = 4, 24


def export_model(
    run: Path,
    path: Path,
    calibration: str = "joint",
    int8: bool = False,
    images: Sequence[Path] = (),
    overwrite: bool = False,
    no_data: float | None = None,
) -> list[str]:
    """Returns what to tell the user."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give --out a file's name, such as model.onnx.")
    whole = Segmenter.load(run)
    whole = whole if no_data is None else _with_no_data(whole, no_data)
    model, classes = without_regions(whole, run), len(whole.classes)
    model.calibration(calibration)
    advice = "Choose another --out, or add --overwrite."
    folder = OutputFolder(path.parent, overwrite=overwrite, advice=advice)
    folder.refuse_others([path])
    is_lossy, limit = int8 or model is not whole, most_pixels(model)
    samples = samples_for(model, run, images, _COMPARED if is_lossy else _CHECKED)
    check, content = Check(*samples, calibration, limit), _content(model, calibration, False)
    subject = "Before int8, it" if int8 else "It"
    reference = "`predict`" if model is whole else "that head's `predict`"
    lines = [f"{subject} agrees with {reference} on {check.agreement(content, model)}."]
    exact = check.of_file(content) if is_lossy else []
    if model is not whole:
        own = "a calibration of its own" if whole.head_alone else "the whole model's calibration"
        lines.insert(0, f"Regions cannot be exported, so this is the pixel head alone, with {own}.")
        lines.append(f"Leaving the regions out {check.cost(check.of_model(whole), exact, classes)}")
    if int8:
        content = _content(model, calibration, True)
        lines.append(f"Int8 {check.cost(exact, check.of_file(content), classes)}")
    folder.write(path, content)
    count, kind = band_count(model.inputs.reading) or "bands", value_type(model.inputs.reading)
    return [
        f"Wrote {path} ({len(content) / 1e6:.1f} MB). It takes `image`, {kind} of shape "
        f"(height, width, {count}), with up to {limit:,} pixels.",
        *_demands(model.inputs.reading),
        *lines,
    ]


def _with_no_data(model: Segmenter, value: float) -> Segmenter:
    kind = value_type(model.inputs.reading)
    limits = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    if not limits.min <= value <= limits.max or (kind.kind != "f" and value % 1):
        raise InputError(f"--no-data: the file takes {kind}, and {value:g} is no number of that.")
    return model.given(reading=model.inputs.reading.model_copy(update={"no_data": value}))


def _demands(reading: ImageReading) -> list[str]:
    """What `predict` reads from a file, and the exported file's user must see to."""
    names, metres = reading.band_names, reading.pixel_metres
    lines = [f"Its bands are, in this order: {', '.join(n or 'unnamed' for n in names)}."]
    lines *= any(names)
    lines += [f"Resample images to pixels of {metres[1]:.3g} m first."] if metres else []
    if reading.no_data is not None:
        lines.append(f"The value {reading.no_data:g} means no data, and gets the label -1.")
    return lines


def without_regions(model: Segmenter, run: Path) -> Segmenter:
    if not isinstance(model.scorer, PixelScorer):
        raise InputError(
            f"{run}: has `model: regions`, and ONNX cannot hold Selective Search. Train with "
            "`model: pixels` to export."
        )
    return model.without_regions()


def _content(model: Segmenter, calibration: str, int8: bool) -> bytes:
    return onnx_model(model, calibration, int8).SerializeToString()
