"""What the model on the page says of an image. Importing this starts JAX."""

import threading
from collections.abc import Callable
from contextlib import suppress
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
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.suggestions import Uncertainty, uncertainty_of
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.interactive.learner import Learner, shrunk
from jcseg_jax.interactive.sketch import TOO_FEW
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.supervision.spreading import corrected, ended

_LONGEST_GRID, _BAND_PIXELS = 1024, 1 << 22
RULED_OUT = -1e4


class Prediction(NamedTuple):
    logits: np.ndarray  # (rows, columns, classes), on a grid over the image
    values: np.ndarray  # of those classes
    shape: Size
    missing: Runs | None

    def labels(self, window: Window) -> np.ndarray:
        """With 0 where the image has no data."""
        labels = self.values[GridScores.of(self.logits, self.shape, window).labels()]
        return labels * (self.missing.within(window) == 0) if self.missing else labels

    def doubts(self, window: Window) -> np.ndarray:
        """From 0 where one class is certain to 255 where two are as likely."""
        ranked = np.sort(softmax(self.logits, axis=2), axis=2)
        doubts = GridScores.of(255 * ranked[..., -2:-1] / ranked[..., -1:], self.shape, window)
        return doubts.at()[..., 0].astype(np.uint8)

    def mask(self) -> Runs:
        (height, width), rows = self.shape, max(1, _BAND_PIXELS // self.shape[1])
        bands = (Window(top, 0, min(rows, height - top), width) for top in range(0, height, rows))
        return Runs.of_bands(map(self.labels, bands), self.shape).mapped([VOID, *range(1, 256)])


class Predictor:
    def __init__(self, workspace: Workspace, learner: Learner | None) -> None:
        sketch, self._workspace = workspace.sketch, workspace
        self.learner = learner or Learner(sketch.images, sketch.config)
        self.splits = False  # whether the trained model splits touching objects, once it is loaded
        self._images, self._insist = sketch.images, sketch.config.data.insist
        self._loading = threading.Lock()
        self._loaded = lru_cache(1)(lambda run, checksum: Segmenter.load(run))
        # Zooming and the sliders need no new scores.
        self._scores, self._logits = lru_cache(1)(self.learner.scores), lru_cache(4)(self._scored)
        # Stepping through a volume scores no slice twice. Each slice is judged where it is shown.
        self._places = lru_cache(1)(
            lambda model, stack: model.given(insist=True).inputs.places_in(stack, "")
        )

    def predict(self, now: Snapshot, index: int) -> Prediction | None:
        """None until two classes are painted."""
        predict = self.frozen(now)
        return predict(index) if predict else None

    def frozen(self, now: Snapshot) -> Callable[[int], Prediction] | None:
        """Predicts any image by that one model, whatever is fitted meanwhile."""
        if not (now.run or now.can_fit):
            return None
        fit, values = None if now.run else self.learner.refit(now.painting), now.values_shown

        def predict(index: int) -> Prediction:
            logits = self._scores(fit, index) if fit else self._corrected(now, index)
            shape, missing = self._images.shape(index), self._images.missing(index)
            logits = logits + _offsets(now, values)
            return Prediction(logits, np.array(values, np.uint8), shape, missing)

        return predict

    def uncertainty(self, now: Snapshot, index: int) -> Uncertainty | None:
        """None for an image without data."""
        if (missing := self._images.missing(index)) and not missing.count(0):
            return None
        if not now.run:
            return self.learner.uncertainty(self.learner.refit(now.painting), index)
        return uncertainty_of(model := self._trained(now), self._prepared(model, index))

    def recall(self, index: int) -> None:
        """Encodes first, so that no stroke's answer waits for it."""
        with suppress(InputError):  # The workspace meets the same fault, and tells of it.
            is_painted = index in self._workspace.in_turn(self._workspace.records)
            for view in self.learner.prepare(index, None if is_painted else 1):
                view.result()
        self._workspace.in_turn(self._workspace.recall, index)

    def model(self, now: Snapshot) -> Segmenter:
        """With the page's names, and with the sliders in its `joint` calibration."""
        values = now.model_values
        if now.run:
            model = self._trained(now)
        elif now.can_fit:
            model = self.learner.model(self.learner.refit(now.painting))
            model = replace(model, mask_style=MaskStyle(codes=tuple(values), void=(0,)))
        else:
            raise InputError(TOO_FEW)
        if (offsets := _offsets(now, values)).any():
            joint = model.calibrations["joint"]
            calibrations = model.calibrations | {"joint": type(joint)(joint.a, joint.b - offsets)}
            # The head's own calibration knows nothing of the sliders.
            model = replace(model, calibrations=calibrations, head_alone=None)
        names = [now.state.class_of(value).name for value in values]
        return replace(model, classes=names, background=now.background_among(values))

    def _trained(self, now: Snapshot) -> Segmenter:
        assert now.state.trained
        with self._loading:
            model = self._loaded(now.run, now.state.trained.checksum)
        if len(model.classes) != len(now.model_values):
            raise InputError(f"{now.run}: has other classes now. Train again.")
        self.splits = model.finder().splitting is not None
        return model

    def _prepared(self, model: Segmenter, index: int) -> Rendering:
        inputs = replace(model.inputs, insist=self._insist)
        image = inputs.prepare(self._images.item(index), self._images.name(index))
        if (part := Part.of(self._images.path(index) or Path())).slice is None:
            return image
        return replace(image, place=self._places(model, stack_in(part.file)).get(part.slice))

    def _scored(self, model: Segmenter, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The calibrated logits, and the image on the same grid."""
        image, joint = self._prepared(model, index), model.calibrations["joint"]
        grid = image.shape
        if isinstance(model.scorer, PixelScorer):
            grid = grid_shape(model.scorer.resolution.working_shape(image.extent))
        grid = shrunk_shape(grid, _LONGEST_GRID)
        with keeping_compilations(self.learner.encodings.cache):
            scores = joined(model.scores(image, shape=grid))
        small = Image.fromarray(image.rgb).resize(grid[::-1], Image.Resampling.BOX)
        return -(scores * joint.a + joint.b).astype(np.float32), np.asarray(small)

    def _corrected(self, now: Snapshot, index: int) -> np.ndarray:
        """A class that was added after training has no chance, but where its strokes spread."""
        (known, small), values = self._logits(self._trained(now), index), now.values_shown
        logits = np.full((*known.shape[:2], len(values)), RULED_OUT, np.float32)
        logits[..., : known.shape[2]] = known
        logits[..., [now.state.class_of(value).deleted for value in values]] = RULED_OUT
        if not now.mask:
            return logits
        table = np.full(256, VOID)
        table[values] = range(len(values))
        strokes = shrunk(labels := now.mask.mapped(table))
        if now.objects and now.objects.classes:
            # Where an outline is wider than the model's object, it would spread over all around.
            outlined = shrunk(labels.inside(now.objects))
            logits, strokes = ended(logits, outlined), np.where(outlined == VOID, strokes, VOID)
        return corrected(logits, small, strokes)


def _offsets(now: Snapshot, values: list[int]) -> np.ndarray:
    classes, source = map(now.state.class_of, values), now.state.source
    offsets = [RULED_OUT if entry.deleted else entry.offsets.get(source, 0) for entry in classes]
    return np.array(offsets, np.float32)
