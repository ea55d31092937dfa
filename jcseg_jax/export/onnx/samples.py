"""Images on which to check an export: the user's, the run's test images, or generated ones."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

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
from jcseg_jax.errors import InputError
from jcseg_jax.export.onnx.rendering import band_count, value_type
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.store.cache import default_directory


class Sample(NamedTuple):
    image: np.ndarray  # as the exported file takes it
    truth: np.ndarray | None = None


def samples_for(
    model: Segmenter, run: Path, paths: Sequence[Path], count: int, most_pixels: int
) -> tuple[list[Sample], str]:
    """And what to call them. A large image is cut, to keep the check quick."""
    reading, side = model.inputs.reading, math.isqrt(min(most_pixels, 4_000_000))

    def cut(image: np.ndarray, example: Example | None = None) -> Sample:
        height, width = image.shape[:2]
        read = example.read_labels if example and not example.read_layers else None  # Not of boxes.
        truth = read((height, width)) if read else None
        corner = np.s_[:side, :side] if height * width > side**2 else np.s_[:, :]
        return Sample(image[corner], None if truth is None else truth[corner])

    def spread(items: Sequence[Any]) -> Sequence[Any]:
        return items[:: max(1, -(-len(items) // count))]

    if paths:
        files, failures = find_images(paths)
        refuse_failures(failures)
        images = spread(images_in(files, bool(reading.bands), len(reading.curves)))
        return [cut(_values(model, PictureFile(image))) for image in images], "given"
    with suppress(InputError, OSError):  # A model may have left its data behind.
        if found := [
            cut(_values(model, example.file) if example.file else example.read_image(), example)
            for example in spread(_test_split(model, run_folder(run)))
        ]:
            return found, "test"
    return [*map(cut, _generated(model))], "generated"


def _test_split(model: Segmenter, run: Path) -> list[Example]:
    with parsing(path := run / "config.json", "as a config"):
        config, earlier = validate(Config, read_json(path, None)), read_record(run)
    place = config.data, config.cache or default_directory(), config.seed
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
