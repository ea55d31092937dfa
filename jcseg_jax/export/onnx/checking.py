"""Compares an exported file's labels with `predict`'s on some images, and says it in words."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime
from PIL import Image

from jcseg_jax.calibration.measures import TITLES, overall
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import Config
from jcseg_jax.data.dataset import Example
from jcseg_jax.data.demo import scene
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.inputs import find_images, images_in, refuse_failures
from jcseg_jax.data.loading import load_test_split
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.intensity import FILLERS, has_data
from jcseg_jax.data.splitting import read_record
from jcseg_jax.errors import InputError, counted
from jcseg_jax.evaluation.metrics import confusion_matrix, pixel_counts
from jcseg_jax.export.onnx.rendering import band_count, value_type
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track

Predict = Callable[[np.ndarray], np.ndarray]  # from an image to its probabilities
# Rounding turns ties, which an undecided model has many of. It hardly moves probabilities.
_LEAST_AGREEMENT, _MOST_MOVED = 0.995, 0.02


class Specimen(NamedTuple):
    image: np.ndarray  # as the exported file takes it
    truth: np.ndarray | None = None


def samples_for(
    model: Segmenter, run: Path, paths: Sequence[Path], count: int, most_pixels: int
) -> tuple[list[Specimen], str]:
    """And what to call them. A large image is cut, to keep the check quick."""
    reading, side = model.inputs.reading, math.isqrt(min(most_pixels, 4_000_000))

    def cut(image: np.ndarray, example: Example | None = None) -> Specimen:
        height, width = image.shape[:2]
        read = example.read_labels if example and not example.read_layers else None  # Not of boxes.
        truth = read((height, width)) if read else None
        corner = np.s_[:side, :side] if height * width > side**2 else np.s_[:, :]
        return Specimen(image[corner], None if truth is None else truth[corner])

    def spread(items: Sequence[Any]) -> Sequence[Any]:
        return items[:: max(1, -(-len(items) // count))]

    if paths:
        files, failures = find_images(paths)
        refuse_failures(failures)
        images = spread(
            images_in(files, bool(reading.bands), len(reading.curves), (), reading.resolution)
        )
        return [cut(_values(model, PictureFile(image))) for image in images], "given"
    with suppress(InputError, OSError):  # A model may have left its data behind.
        if samples := [
            cut(_values(model, example.file) if example.file else example.read_image(), example)
            for example in spread(_test_split(model, run_folder(run)))
        ]:
            return samples, "test"
    return [*map(cut, _generated(model))], "generated"


def _test_split(model: Segmenter, run: Path) -> list[Example]:
    with parsing(path := run / "config.json", "as a config"):
        config, earlier = validate(Config, read_json(path, None)), read_record(run)
    place = config.data, config.cache_root, config.seed
    dataset = load_test_split(*place, model.classes, model.inputs.reading, earlier)
    # Without a record, the run held none of its training images out.
    return dataset.splits["test"] if earlier or not dataset.is_cut else []


def _values(model: Segmenter, file: PictureFile) -> np.ndarray:
    reading, source = model.inputs.reading, str(file.path)
    raster, kind = file.decode(pages_are_bands=bool(reading.bands)), value_type(reading)
    raster = model.inputs.survey(raster, source)[0].apply(raster, reading)
    values = raster.values[..., : band_count(reading) or raster.bands]
    values = values.repeat((band_count(reading) or 1) // values.shape[2] or 1, axis=2)
    known = has_data(values, raster.no_data or None)
    known &= True if raster.missing is None else ~raster.missing[..., None]
    mark = reading.no_data or {"f": np.nan, "i": max(FILLERS)}.get(kind.kind, 0)
    return np.where(known, values if kind.kind == "f" else np.rint(values), mark).astype(kind)


def _generated(model: Segmenter) -> Iterator[np.ndarray]:
    """Scenes of the training images' size, with values in their range."""
    reading, sides = model.inputs.reading, model.inputs.sides
    side, count = round(min(sides[0], 1500)) if sides else 256, band_count(reading) or 3
    ends = [reading.intensity_range or (0, 255)] * max(count, *reading.bands or [0])
    low, high = np.transpose([(curve[0], curve[-1]) for curve in reading.curves or ends])
    for index in range(3):
        picture = Image.fromarray(scene(0, index, thin_things=True)[0]).resize((side, side))
        shares = np.asarray(picture)[..., np.arange(len(low)) % 3] / 255
        yield (low + shares * (high - low)).astype(value_type(reading))


def runner(content: bytes) -> Predict:
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return lambda image: session.run(["probabilities"], {"image": np.ascontiguousarray(image)})[0]


class Checker(NamedTuple):
    samples: Sequence[Specimen]
    kind: str  # what to call them

    def agreement(self, exported: Predict, model: Predict) -> str:
        """Raises if the file is wrong."""
        images = [sample.image for sample in self.samples[:: -(-len(self.samples) // 4)]]
        odd = [
            image[: round(down * image.shape[0]) | 1, : round(across * image.shape[1]) | 1]
            for image, (down, across) in zip(images, [(0.9, 0.55), (0.45, 0.8)], strict=False)
        ]
        same, moved = [], []
        for image in track(images + odd, "check"):
            actual, expected = exported(image), model(image)
            same.append((_labels(actual) == _labels(expected)).ravel())
            moved.append(np.abs(actual - expected).max(axis=2).mean())
        share = np.concatenate(same).mean()
        words = f"{self._pixels(share, len(images))}, whole and cut to odd sizes"
        if not np.max(moved) < _MOST_MOVED:
            raise InputError(
                f"The export agrees with `predict` on only {words}, so it was not written. This "
                "is a fault of jcseg-jax. Please report it, with your versions of JAX and ONNX."
            )
        if share < _LEAST_AGREEMENT:
            log.warning(
                "The agreement is low, since the model is undecided on these images and rounding "
                "turns its ties. Check it on images of your own with --check."
            )
        return words

    def cost(self, before: Predict, after: Predict, classes: int) -> str:
        changed, total, matrices = 0, 0, np.zeros((2, classes, classes), np.int64)
        for image, truth in track(self.samples, "compare"):
            old, new = _labels(before(image)), _labels(after(image))
            changed, total = changed + np.sum(old != new), total + old.size
            if truth is not None:
                matrices += [confusion_matrix(truth, labels, classes) for labels in (old, new)]
        words = f"changes {self._pixels(changed / total, len(self.samples))}."
        if any(sample.truth is None for sample in self.samples):
            return f"{words} They have no labels, so the loss of accuracy is unknown."
        first, second = (overall(pixel_counts(matrix), tags=False) for matrix in matrices)
        changes = (f"{TITLES[k]} from {100 * first[k]:.1f} to {100 * second[k]:.1f}" for k in first)
        return f"{words} There it takes {', '.join(changes)}."

    def _pixels(self, share: float, images: int) -> str:
        return f"{share:.2%} of the pixels of {counted(images, f'{self.kind} image')}"


def _labels(chances: np.ndarray) -> np.ndarray:
    return np.where(chances.any(axis=2), chances.argmax(axis=2), -1)
