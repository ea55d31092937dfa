"""Images on which to check an export: the user's, the run's test images, or generated ones."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.data.dataset import Example
from jcseg_jax.data.demo import scene
from jcseg_jax.data.inputs import find_images, images_in, refuse_failures
from jcseg_jax.data.loading import load_test_split
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.intensity import FILLERS, has_data
from jcseg_jax.data.splitting import read_record
from jcseg_jax.errors import InputError
from jcseg_jax.export.onnx.rendering import band_count, value_type
from jcseg_jax.export.run_config import config_of
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.store.cache import default_directory

_GENERATED, _USUAL_SIDE, _LARGEST_SIDE = 3, 256, 1500


class Sample(NamedTuple):
    image: np.ndarray  # as the exported file takes it
    truth: np.ndarray | None = None

    def cut(self, height: int, width: int) -> "Sample":
        return Sample(*(None if own is None else own[:height, :width] for own in self))  # type: ignore[arg-type]


def samples_for(
    model: Segmenter, run: Path, paths: Sequence[Path], count: int
) -> tuple[list[Sample], str]:
    """And what to call them."""
    if paths:
        files, failures = find_images(paths)
        refuse_failures(failures)
        parts = images_in(files, bool(model.inputs.reading.bands), len(model.inputs.reading.curves))
        return [Sample(_values(model, PictureFile(one))) for one in _spread(parts, count)], "given"
    with suppress(InputError, OSError):  # A model may have left its data behind.
        if found := [_sample(model, one) for one in _spread(_test_split(model, run), count)]:
            return found, "test"
    return list(_generated(model)), "generated"


def _spread(items: Sequence, count: int) -> Sequence:
    return items[:: max(1, -(-len(items) // count))]


def _test_split(model: Segmenter, run: Path) -> list[Example]:
    config, earlier = config_of(run), read_record(run_folder(run))
    place = config.data, config.cache or default_directory(), config.seed
    dataset = load_test_split(*place, model.classes, model.inputs.reading, earlier)
    # Without a record, the run held none of its training images out.
    return dataset.splits["test"] if earlier or not dataset.is_cut else []


def _sample(model: Segmenter, example: Example) -> Sample:
    image = _values(model, example.file) if example.file else example.read_image()
    shape = image.shape[0], image.shape[1]
    return Sample(image, example.read_labels(shape) if example.read_labels else None)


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


def _generated(model: Segmenter) -> Iterator[Sample]:
    """Scenes of the training images' size, with values in their range."""
    reading, sides = model.inputs.reading, model.inputs.sides
    side = min(sides[0], _LARGEST_SIDE) if sides else None
    size, count = (round(side or _USUAL_SIDE),) * 2, band_count(reading) or 3
    ends = [reading.intensity_range or (0, 255)] * max(count, *reading.bands or [0])
    low, high = np.transpose([(own[0], own[-1]) for own in reading.curves or ends])
    for index in range(_GENERATED):
        colours = np.asarray(Image.fromarray(scene(0, index, thin_things=True)[0]).resize(size))
        shares = colours[..., np.arange(len(low)) % 3] / 255
        yield Sample((low + shares * (high - low)).astype(value_type(reading)))
