"""What the model on the page says of an image. Importing this starts JAX."""

import threading
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.special import softmax

from jcseg_jax.calibration.upsampling import GridScores, joined
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.images import shrunk_shape
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.suggestions import Uncertainty, uncertainty_of
from jcseg_jax.features.tiles import Shape, grid_shape
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.paint.workspace import TOO_FEW, Scene
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.session.learner import Fit, drawn
from jcseg_jax.session.session import Session
from jcseg_jax.supervision.spreading import corrected

_LONGEST_GRID, _BAND_PIXELS = 1024, 1 << 22
_RULED_OUT = -1e4


class Answer(NamedTuple):
    logits: np.ndarray  # (rows, columns, classes), on a grid over the image
    values: np.ndarray  # of those classes
    shape: Shape
    missing: Runs | None

    def labels(self, window: Window) -> np.ndarray:
        """With 0 where the image has no data."""
        labels = self.values[GridScores.of(self.logits, self.shape, window).labels()]
        return labels * (self.missing.within(window) == 0) if self.missing else labels

    def doubts(self, window: Window) -> np.ndarray:
        """From 0 where one class is certain to 255 where two are as likely."""
        *_, second, first = np.moveaxis(np.sort(softmax(self.logits, axis=2), axis=2), 2, 0)
        grid = Image.fromarray((255 * second / first).astype(np.uint8))
        top, left, rows, columns, step = window
        corners = np.array([left, top, left + columns * step, top + rows * step])
        box = (corners / (self.shape[::-1] * 2)).clip(max=1) * (grid.size * 2)
        return np.asarray(grid.resize((columns, rows), Image.Resampling.BILINEAR, tuple(box)))

    def mask(self) -> Runs:
        (height, width), rows = self.shape, max(1, _BAND_PIXELS // self.shape[1])
        bands = (Window(top, 0, min(rows, height - top), width) for top in range(0, height, rows))
        return Runs.of_bands(map(self.labels, bands), self.shape).mapped([VOID, *range(1, 256)])


class Predictor:
    def __init__(self, session: Session) -> None:
        self.learner, self._images = session._learner, session._images
        self.insist = session._config.data.insist
        self._last: tuple[tuple[object, ...], np.ndarray] | None = None
        self._loading, self._splits = threading.Lock(), False
        self._loaded = lru_cache(1)(lambda run, checksum: Segmenter.load(run))
        self._trained_logits = lru_cache(4)(self._logits_of)

    def answer(self, scene: Scene, index: int) -> Answer | None:
        """None until two classes are painted."""
        if scene.run:
            logits, values = self._corrected(scene, index), scene.values_shown
        elif fit := self.fit(scene):
            logits, values = self._scores(fit, index), scene.values
        else:
            return None
        shifted = logits + _offsets(scene, values)
        return Answer(
            shifted,
            np.array(values, np.uint8),
            self._images.shape(index),
            self._images.missing(index),
        )

    def fit(self, scene: Scene) -> Fit | None:
        return self.learner.refit(scene.painting) if scene.painting and scene.can_fit else None

    def uncertainty(self, scene: Scene, index: int) -> Uncertainty | None:
        """None without a model, and for an image without data."""
        if (missing := self._images.missing(index)) and not missing.count(0):
            return None
        if scene.run:
            model = self._trained(scene)
            return uncertainty_of(model, self._read(model, index))
        return self.learner.uncertainty(fit, index) if (fit := self.fit(scene)) else None

    def model(self, scene: Scene) -> Segmenter:
        """With the page's names, and with the sliders in its `joint` calibration."""
        if scene.run:
            model, values = self._trained(scene), scene.model_values
        elif fit := self.fit(scene):
            style = MaskStyle(codes=tuple(scene.values), void=(0,))
            model, values = replace(self.learner.model(fit), mask_style=style), scene.values
        else:
            raise InputError(TOO_FEW)
        joint, offsets = model.calibrations["joint"], _offsets(scene, values)
        if offsets.any():
            joint = type(joint)(joint.a, joint.b - offsets)
        names = [scene.state.class_of(value).name for value in values]
        # The head's own calibration knows nothing of the sliders.
        alone = None if offsets.any() else model.head_alone
        calibrations = model.calibrations | {"joint": joint}
        model = replace(model, background=scene.background_among(values))
        return replace(model, classes=names, calibrations=calibrations, head_alone=alone)

    def splits(self, scene: Scene) -> bool:
        """Whether the model splits touching objects unasked, as far as is known without waiting."""
        return bool(scene.run) and self._splits

    def _scores(self, fit: Fit, index: int) -> np.ndarray:
        """Zooming and the sliders need no new ones."""
        last = self._last
        if not last or last[0][0] is not fit or last[0][1] != index:
            last = self._last = (fit, index), self.learner.scores(fit, index)
        return last[1]

    def _trained(self, scene: Scene) -> Segmenter:
        assert scene.run and scene.state.trained
        with self._loading:
            model = self._loaded(scene.run, scene.state.trained.checksum)
        if len(model.classes) != len(scene.model_values):
            raise InputError(f"{Path(scene.run)}: has other classes now. Train again.")
        self._splits = model.finder(None).splitting is not None
        return model

    def _read(self, model: Segmenter, index: int) -> Rendering:
        return model.given(insist=self.insist).inputs.prepare(
            self._images.item(index), self._images.name(index)
        )

    def _logits_of(self, model: Segmenter, index: int) -> tuple[np.ndarray, np.ndarray]:
        """And the image on the same grid."""
        image, scorer, joint = self._read(model, index), model.scorer, model.calibrations["joint"]
        grid = image.shape
        if isinstance(scorer, PixelScorer):
            grid = grid_shape(scorer.resolution.working_shape(image.extent))
        grid = shrunk_shape(grid, _LONGEST_GRID)
        with keeping_compilations(self.learner.encodings.cache):
            scores = joined(model.scores(image, shape=grid))
        small = Image.fromarray(image.rgb).resize(grid[::-1], Image.Resampling.BOX)
        return -(scores * joint.a + joint.b).astype(np.float32), np.asarray(small)

    def _corrected(self, scene: Scene, index: int) -> np.ndarray:
        """A class that was added after training has no chance, but where its strokes spread."""
        logits, small = self._trained_logits(self._trained(scene), index)
        values = scene.values_shown
        added = np.full((*logits.shape[:2], len(values) - logits.shape[2]), _RULED_OUT, np.float32)
        logits = np.dstack([logits, added])
        logits[..., [scene.state.class_of(value).deleted for value in values]] = _RULED_OUT
        if not scene.mask:
            return logits
        table = np.full(256, -1)
        table[values] = range(len(values))
        return corrected(logits, small, drawn(scene.mask.mapped(table)))


def _offsets(scene: Scene, values: list[int]) -> np.ndarray:
    classes, source = map(scene.state.class_of, values), scene.state.source
    offsets = [_RULED_OUT if one.deleted else one.offsets.get(source, 0) for one in classes]
    return np.array(offsets, np.float32)
