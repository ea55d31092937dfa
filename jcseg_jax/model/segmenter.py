"""The trained model as users hold it."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.calibration.upsampling import ScoreSink
from jcseg_jax.data.images import ImageReading, read_image, to_rgb
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.saving import load_fields, save_model
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.runtime.progress import log

_FAR = 1.75  # times the training images' sides


@dataclass(frozen=True, eq=False, repr=False)
class Segmenter:
    """A trained model. Get one from `fit`, `train_model` or `Segmenter.load`.

    Attributes:
        classes: The names that predicted indices stand for.
        calibrations: `uncalibrated`, `platt` and `joint`; from pixel labels also
            `class_accuracy`, `pixel_accuracy` and `mean_iou`, each the best for that metric.
    """

    classes: list[str]
    calibrations: dict[str, Calibration]
    _scorer: RegionScorer | PixelScorer
    _reading: ImageReading
    _temperatures: dict[str, float]  # for each calibration, if there were labels to fit them to
    _mask_style: MaskStyle | None  # of the training masks; the first releases saved none
    _sides: tuple[float, float] | None = None  # of small and large training images, as squares

    def predict(
        self, image: np.ndarray | Image.Image | str | os.PathLike[str], calibration: str = "joint"
    ) -> np.ndarray:
        """The class index of each pixel, (H, W), for an array, a Pillow image or a file."""
        return self._label(self._read(image), self._calibration(calibration)).astype(np.int32)

    def predict_proba(
        self, image: np.ndarray | Image.Image | str | os.PathLike[str], calibration: str = "joint"
    ) -> np.ndarray:
        """Each class's probability at each pixel, (H, W, C). Their argmax is `predict`'s."""
        chosen, temperature = self._calibration(calibration), self._temperature(calibration)
        pixels = self._read(image)
        result = np.empty((*pixels.shape[:2], len(self.classes)), np.float32)

        def see(rows: slice, scores: np.ndarray) -> None:
            result[rows] = probabilities(scores, chosen, temperature)

        labels = self._label(pixels, chosen, ScoreSink((len(pixels), pixels.shape[1]), see))
        # Rounding can turn a near tie the other way.
        ties = np.nonzero(result.argmax(axis=2) != labels)
        result[*ties, labels[ties]] = np.nextafter(result[ties].max(axis=1), np.float32(1))
        return result

    def save(self, run: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `run/model`, which holds all that prediction needs and can be moved."""
        save_model(self, run, overwrite=overwrite)

    @classmethod
    def load(cls, run: str | os.PathLike[str]) -> Self:
        """The model in a run's folder, or in its `model` folder."""
        return cls(**load_fields(run))

    def _calibration(self, name: str) -> Calibration:
        if name in self.calibrations:
            return self.calibrations[name]
        if name in PIXEL_METRICS:
            raise InputError(
                f"This model has no calibration '{name}': it was trained from tags, or by an "
                "earlier release. Use 'joint', or train it again with pixel labels."
            )
        raise InputError(f"There is no calibration '{name}'. {suggestion(name, self.calibrations)}")

    def _read(self, image: np.ndarray | Image.Image | str | os.PathLike[str]) -> np.ndarray:
        if isinstance(image, str | os.PathLike):
            return read_image(Path(image), self._reading)
        return to_rgb(image, reading=self._reading)

    def _temperature(self, calibration: str) -> float:
        if calibration not in self._temperatures:
            log.warning(
                "This model has no fitted temperature, so its probabilities only rank pixels. "
                "Train it again with pixel labels to get one."
            )
        return self._temperatures.get(calibration, 1.0)

    def _check_size(self, height: int, width: int) -> None:
        """A model that resizes images to one area cannot tell more ground from a finer view."""
        scorer = self._scorer
        resizes = isinstance(scorer, RegionScorer) or scorer.resolution.size
        if not (resizes and self._sides) or (height, width) in self._warned:
            return
        (small, large), side = self._sides, math.sqrt(height * width)
        if (ratio := max(side / large, small / side)) >= _FAR:
            self._warned.add((height, width))
            way = "larger" if side > large else "smaller"
            log.warning(
                f"An image of {width}x{height} is {ratio:.1f} times {way} "
                "across than the training images, and is resized to their area. That suits the "
                "same view at another resolution. For more or less ground at the same resolution, "
                "train with pixels.scale set."
            )

    @cached_property
    def _warned(self) -> set[tuple[int, int]]:
        return set()

    def _label(
        self, image: np.ndarray, calibration: Calibration, sink: ScoreSink | None = None
    ) -> np.ndarray:
        refuse_forked()
        self._check_size(image.shape[0], image.shape[1])
        features: Any = self._scorer.features(image)
        shape = image.shape[0], image.shape[1]
        return self._scorer.label(features, shape, [calibration], sink)[0]
