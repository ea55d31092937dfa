"""The trained model, and the one path from an image to its labels.

image = model.inputs.prepare(source)    # the training images' bands, units and pixel size
model.scores(image)                     # tiles -> feature maps -> scores, window by window
model.label(image)                      # those scores under a calibration
"""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from jcseg_jax.backbones.function import Function, give_function
from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.calibration.upsampling import Scores
from jcseg_jax.data.classes import background_of
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.data.rendering import Prepared, Rendering
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.model.inputs import Source, name_of
from jcseg_jax.model.large_map import LargeMap
from jcseg_jax.model.pixel_scorer import PixelScorer, workers_for
from jcseg_jax.model.saving import ModelParts, load_fields, save_model
from jcseg_jax.objects.finding import Finder, finder_for
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.runtime.progress import log
from jcseg_jax.runtime.threads import map_in_threads


class Labelled(NamedTuple):
    window: Window
    labels: np.ndarray  # int16, with -1 for no data
    levels: np.ndarray | None  # their probabilities from 0 to 255, with 0 for no data

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """The whole of an image that is in memory."""
        _, labels, levels = zip(*parts, strict=True)
        whole = np.concatenate(labels)
        sure = None if levels[0] is None else np.concatenate(levels)
        return cls(Window.whole(whole.shape), whole, sure)


class Segmenter(ModelParts):
    """A trained model. Get one from `fit`, `train_model` or `Segmenter.load`.

    Attributes:
        classes: The names that predicted indices stand for.
        calibrations: `uncalibrated`, `platt` and `joint`; from pixel labels also
            `class_accuracy`, `pixel_accuracy` and `mean_iou`, each the best for that metric.
            From full masks also `area`, under which each class has its true area.
    """

    def predict(
        self,
        image: Source,
        calibration: str = "joint",
        *,
        axes: str | None = None,
        insist: bool = False,
    ) -> np.ndarray:
        """The class index of each pixel, (H, W), with -1 where the image has no data.

        Args:
            image: An array, a Pillow image or a file. A stack's or a video's result has its axes
                of depth and time in front, but a NIfTI volume's has nibabel's axes.
            calibration: One of `calibrations`.
            axes: An array's, unless it is (H, W) or (H, W, channels). They are letters such as
                `"ZYX"`, `"TCYX"` or `"CYX"`, where C is the channels, Z depth and T time.
            insist: Whether to go on where the image lacks a band, or its values or its pixel size
                cannot be meant as the training images' were. Otherwise that is an `InputError`.

        Example:
            labels = model.predict("street.jpg")
            road = labels == model.classes.index("road")
        """
        self.calibration(calibration)

        def labels(prepared: Rendering) -> np.ndarray:
            return Labelled.joined(self.label(prepared, calibration)).labels.astype(np.int32)

        return self._for_slices(labels, image, axes, insist)

    def predict_proba(
        self,
        image: Source,
        calibration: str = "joint",
        *,
        axes: str | None = None,
        insist: bool = False,
    ) -> np.ndarray:
        """Each class's probability at each pixel, (H, W, C). Their argmax is `predict`'s.

        Where the image has no data, all are 0.

        Args:
            image, calibration, axes, insist: As for `predict`.

        Example:
            doubtful = model.predict_proba("street.jpg").max(axis=2) < 0.6
        """
        chosen, temperature = self.calibration(calibration), self.temperature(calibration)

        def chances(prepared: Rendering) -> np.ndarray:
            whole = np.empty((*prepared.shape, len(self.classes)), np.float32)
            for scores in self.scores(prepared):
                part, labels = whole[scores.window.slices()], scores.labels(chosen.a, chosen.b)
                rest = part
                for block in scores.blocks():
                    rest[: len(block)] = probabilities(block, chosen, temperature)
                    rest = rest[len(block) :]
                # Rounding can turn a near tie the other way.
                ties = np.nonzero(part.argmax(axis=2) != labels)
                part[*ties, labels[ties]] = np.nextafter(part[ties].max(axis=1), np.float32(1))
            if prepared.missing is not None:
                whole[prepared.missing] = 0
            return whole

        return self._for_slices(chances, image, axes, insist)

    def save(self, run: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `run/model`, which holds all that prediction needs and can be moved.

        Args:
            run: A folder.
            overwrite: Whether to replace a model that is there.

        Example:
            model.save("runs/streets")
        """
        save_model(self, run, overwrite=overwrite)

    @classmethod
    def load(cls, run: str | os.PathLike[str], *, backbone: Function | None = None) -> Self:
        """Opens a model that this or any earlier release saved.

        Args:
            run: A run's folder, or its `model` folder.
            backbone: The function that was `features.backbone`, if one was. No file holds it.

        Example:
            model = Segmenter.load("runs/streets")
        """
        model = cls(**load_fields(run))
        give_function(model.scorer.encoder.backbone, backbone, str(run))
        return model

    def scores(
        self, image: Prepared, window: Window | None = None, shape: Size | None = None
    ) -> Iterator[Scores]:
        """The scores before calibration, a band of rows at a time.

        Args:
            image: From `inputs.prepare` or `inputs.images`.
            window: A part of it. Only the tiles that it needs are encoded.
            shape: A size to give the scores at, in place of the image's.

        Example:
            (corner,) = model.scores(model.inputs.prepare("street.jpg"), Window(0, 0, 8, 8))
            corner.at()  # (8, 8, classes)
        """
        refuse_forked()
        if isinstance(image, LargeMap) and not (window or shape):
            assert isinstance(self.scorer, PixelScorer)
            return image.scores(self.scorer)
        shape = shape or image.shape
        return self.scorer.scores(image, shape, window or Window.whole(shape))

    def label(
        self, image: Prepared, calibration: str = "joint", confidence: bool = False
    ) -> Iterator[Labelled]:
        """The labels in each window of `scores`.

        Args:
            image: As for `scores`.
            calibration: One of `calibrations`.
            confidence: Whether to give the labels' probabilities too.

        Example:
            _, scene = next(model.inputs.images(Path("scene.tif")))
            water = sum((part.labels == 1).sum() for part in model.label(scene))
        """
        chosen, temperature = self.calibration(calibration), self.temperatures.get(calibration, 1.0)
        for scores in self.scores(image):
            labels, levels = scores.labels(chosen.a, chosen.b), None
            if (missing := image.missing_in(scores.window)) is not None:
                labels[missing] = -1
            if confidence:
                best = [probabilities(b, chosen, temperature).max(axis=2) for b in scores.blocks()]
                levels = (255 * np.concatenate(best) + 0.5).astype(np.uint8) * (labels >= 0)
            yield Labelled(scores.window, labels, levels)

    def calibration(self, name: str) -> Calibration:
        if name in self.calibrations:
            return self.calibrations[name]
        if name == "area":
            raise InputError(
                "This model has no calibration 'area': it was trained without full masks, or by an "
                "earlier release. Use 'joint', or train it again with full masks."
            )
        if name in PIXEL_METRICS:
            raise InputError(
                f"This model has no calibration '{name}': it was trained from tags, or by an "
                "earlier release. Use 'joint', or train it again with pixel labels."
            )
        raise InputError(f"There is no calibration '{name}'. {suggestion(name, self.calibrations)}")

    def temperature(self, calibration: str) -> float:
        """Warns if there is none."""
        if calibration not in self.temperatures:
            log.warning(
                "This model has no fitted temperature, so its probabilities only rank pixels. "
                "Train it again with pixel labels to get one."
            )
        return self.temperatures.get(calibration, 1.0)

    def finder(self, split: bool | None = None, min_area: int | None = None) -> Finder:
        """Of objects. Where masks number those, the first class has none, whatever its name."""
        numbered = self.mask_style and self.mask_style.instances
        background = 0 if numbered else background_of(self.classes)
        background = background if self.background is None else self.background
        split = bool(numbered or self.splitting) if split is None else split
        return finder_for(background, self.splitting, split, min_area)

    def given(self, **inputs: object) -> Self:
        """With other fields of `inputs`, such as `insist`."""
        return replace(self, inputs=replace(self.inputs, **inputs))  # type: ignore[arg-type]

    def keeping_strays(self) -> Self:
        """The same model, but without the cleaning that it may have learned from volumes.

        Example:
            labels = model.keeping_strays().predict("scan.nii.gz")
        """
        if not (isinstance(scorer := self.scorer, PixelScorer) and scorer.depth):
            return self
        return replace(self, scorer=replace(scorer, depth=scorer.depth.changed(cleanings=())))

    def without_regions(self) -> Self:
        """A fused model's head alone, under the calibrations that were fitted for that."""
        if not (isinstance(self.scorer, PixelScorer) and self.scorer.regions):
            return self
        alone = self.head_alone or self
        return replace(
            self,
            scorer=replace(self.scorer, regions=None, region_weight=0.0),
            calibrations=alone.calibrations,
            temperatures=alone.temperatures,
            head_alone=None,
        )

    def _for_slices(
        self,
        result_of: Callable[[Rendering], np.ndarray],
        source: Source,
        axes: str | None,
        insist: bool,
    ) -> np.ndarray:
        inputs = replace(self.inputs, insist=insist)
        if (stack := inputs.stack_in(source, axes)) is None:
            return result_of(inputs.prepare(source))
        if not stack.sizes:
            return stack.in_file_order(result_of(inputs.prepare(stack.read(0), name_of(source))))
        slices = (image for _, image in inputs.prepare_slices(stack, name_of(source)))
        results = map_in_threads(result_of, slices, workers_for(len(stack)))
        first = next(results)
        whole = np.fromiter(chain([first], results), (first.dtype, first.shape))
        return stack.in_file_order(whole.reshape(*stack.sizes, *first.shape))
