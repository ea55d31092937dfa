"""A saved model under the calibration that `jcseg estimate` fitted to a sample of its map.

That one has a factor for each probability, so it holds only for the probabilities that were drawn.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from jcseg_jax.calibration.calibration import Calibration, file_of
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.errors import InputError
from jcseg_jax.model.saving import content_checksum
from jcseg_jax.model.segmenter import Segmenter


class Origin(TypedDict):
    """Of probabilities: their model, and what turned its scores into them."""

    checksum: str
    a: list[float]
    b: list[float]
    temperature: float


def origin_of(run: Path, model: Segmenter, calibration: str) -> Origin:
    chosen, temperature = model.calibration(calibration), model.temperatures.get(calibration, 1.0)
    return Origin(
        checksum=content_checksum(run),
        a=chosen.a.tolist(),
        b=chosen.b.tolist(),
        temperature=temperature,
    )


def load_calibrated(run: str | os.PathLike[str], calibration: str) -> Segmenter:
    """The model, which has that calibration: one of its own, or that of a sample's folder."""
    model = Segmenter.load(run)
    if calibration in model.calibrations or not Path(calibration).exists():
        model.calibration(calibration)
        return model
    if not (path := file_of(calibration)).is_file():
        raise InputError(
            f"{calibration}: holds no calibration. Run `jcseg estimate` on a sample of this "
            "model's predictions. One of label maps gives none."
        )
    factors, origin = -Calibration.load(path).a, read_json(path, None).get("origin")
    with parsing(path, "JSON of a sample's calibration"):
        if not origin or origin["checksum"] != content_checksum(run):
            raise InputError(
                f"{path}: is not from `jcseg sample` of the model in {run}. Draw such a sample, "
                "and estimate it. For a painter's sample, press Calibrate and Save model there."
            )
        temperature = origin["temperature"]
        fitted = Calibration(np.array(origin["a"]), origin["b"] - temperature * np.log(factors))
    return replace(
        model,
        calibrations=model.calibrations | {calibration: fitted},
        temperatures=model.temperatures | {calibration: temperature},
    )
