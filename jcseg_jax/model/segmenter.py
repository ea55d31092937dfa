"""The trained model as users hold it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.data.images import read_image, to_rgb
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.model.region_scorer import RegionScorer
from jcseg_jax.model.saving import ModelParts, load_model, save_model


@dataclass(frozen=True, eq=False, repr=False)
class Segmenter:
    """A trained model. Get one from `train_model` or `Segmenter.load`.

    Attributes:
        classes: The names that predicted indices stand for.
        calibrations: `uncalibrated`, `platt` and `joint`.
    """

    classes: list[str]
    calibrations: dict[str, Calibration]
    _backbone_name: str
    _scorer: RegionScorer

    def predict(
        self, image: np.ndarray | Image.Image | str | os.PathLike[str], calibration: str = "joint"
    ) -> np.ndarray:
        """The class index of each pixel, (H, W), for an array, a Pillow image or a file."""
        if calibration not in self.calibrations:
            hint = suggestion(calibration, self.calibrations)
            raise InputError(f"There is no calibration '{calibration}'. {hint}")
        pixels = read_image(Path(image)) if isinstance(image, str | os.PathLike) else to_rgb(image)
        features, shape = self._scorer.features(pixels), (pixels.shape[0], pixels.shape[1])
        (labels,) = self._scorer.label(features, shape, [self.calibrations[calibration]])
        return labels.astype(np.int32)

    def save(self, run: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `run/model`, which holds all that prediction needs and can be moved."""
        parts = ModelParts(self.classes, self.calibrations, self._backbone_name, self._scorer)
        save_model(parts, run, overwrite=overwrite)

    @classmethod
    def load(cls, run: str | os.PathLike[str]) -> Self:
        """The model in a run's folder, or in its `model` folder."""
        return cls(*load_model(run))
