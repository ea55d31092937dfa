"""The images to paint, which are read only when they are needed."""

import math
import os
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.arrays import checked_raster
from jcseg_jax.data.files import is_folder
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import render
from jcseg_jax.data.inputs import find_images, images_in
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.axes import ArrayStack
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.slides import USUAL_RESOLUTION
from jcseg_jax.data.reading import reading_for
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.features.tiles import Shape
from jcseg_jax.runtime.progress import log

_SAMPLED, _SAMPLED_PIXELS, _FEW_BANDS = 8, 50_000_000, 16


class Images:
    def __init__(self, images: Any, settings: DataSettings, axes: str | None = None) -> None:
        self._items: Any = _listed(images, settings) if axes is None else ArrayStack(images, axes)
        self.stack: ArrayStack | None = None if axes is None else self._items
        self._settings, self._shapes = settings, dict[int, Shape]()
        self._missing: dict[int, Runs | None] = {}
        self._paths: dict[int, Path | None] = {}
        self.folder = Path(images) if _is_path(images) and is_folder(Path(images)) else None

    def __len__(self) -> int:
        return len(self._items)

    def checked(self, index: Any) -> int:
        is_whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
        if not is_whole or not 0 <= index < len(self):
            raise InputError(
                f"index: expected an image's number from 0 to {len(self) - 1}; got {index!r}."
            )
        return int(index)

    def path(self, index: int) -> Path | None:
        if index not in self._paths:
            self.item(index)
        return self._paths[index]

    @cached_property
    def files(self) -> list[Path]:
        """Empty unless all are files, in a plain list."""
        are_files = isinstance(self._items, list | tuple) and all(map(_is_path, self._items))
        return list(map(Path, self._items)) if are_files else []

    def name(self, index: int) -> str:
        return str(self.path(index) or f"image {index}")

    def read(self, index: int) -> Rendering:
        return self.rendered(index, self.raster(index))

    def rendered(self, index: int, raster: Raster) -> Rendering:
        image = render(raster, self.name(index), self.reading, self._settings.insist)
        self._missing[index] = None if image.missing is None else Runs.of(image.missing)
        return image

    def missing(self, index: int) -> Runs | None:
        """1 where the image has no data."""
        if index not in self._missing:
            self.read(index)
        return self._missing[index]

    def shape(self, index: int) -> Shape:
        if index not in self._shapes:
            self.raster(index)
        return self._shapes[index]

    @cached_property
    def reading(self) -> ImageReading:
        """From a few images. One that cannot be read is reported when it is asked for."""

        def rasters() -> Iterator[Raster]:
            for index in self._sampled:
                with suppress(InputError):
                    path = self.path(index)
                    if self._settings.bands or not path or PictureFile(path).may_be_deep():
                        yield self.raster(index)

        return reading_for(self._settings, rasters())

    def sampled_shapes(self) -> list[Shape]:
        shapes: list[Shape] = []
        for index in self._sampled:
            if sum(map(math.prod, shapes)) < _SAMPLED_PIXELS:
                with suppress(InputError):
                    shapes.append(self.shape(index))
        return shapes

    def item(self, index: int) -> Any:
        """As it was given."""
        item = self._items[index]
        self._paths[index] = Path(item) if _is_path(item) else None
        return item

    def raster(self, index: int) -> Raster:
        item, name = self.item(index), self.name(index)
        if path := self.path(index):
            raster = PictureFile(path).decode(pages_are_bands=bool(self._settings.bands))
        else:
            raster = checked_raster(item, name, self._settings)
        shape = raster.values.shape[0], raster.values.shape[1]
        if self._shapes.setdefault(index, shape) != shape:
            raise InputError(f"{name}: its size has changed. Put it back, or open a new session.")
        return raster

    @property
    def _sampled(self) -> range:
        return range(0, len(self), -(-len(self) // _SAMPLED))


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _listed(images: Any, settings: DataSettings) -> Any:
    """A sequence stays as it is, so that one that reads on demand can do so."""
    if _is_path(images):
        if not os.path.exists(images):
            raise InputError(f"{images}: does not exist. Give a folder of images, or one image.")
        files, failures = find_images([Path(images)])
        if not files:
            raise InputError(failures[0])
        for failure in failures:
            log.warning(failure)
        return images_in(
            files, bool(settings.bands), resolution=settings.resolution or USUAL_RESOLUTION
        )
    shape: tuple[int, ...] = getattr(images, "shape", ())
    # A stack of grey images has more columns than an image has bands.
    is_one_array = len(shape) == 2 or (len(shape) == 3 and shape[2] <= _FEW_BANDS)
    if is_one_array or isinstance(images, Image.Image):
        return [images]
    if isinstance(images, Mapping) or not np.iterable(images):
        raise InputError("images: expected a folder, or a list of arrays, Pillow images or files.")
    is_lazy = hasattr(images, "__getitem__") and isinstance(images, Sized)
    listed: Any = images if is_lazy and not isinstance(images, list) else list(images)
    if not len(listed):
        raise InputError("images: is empty. Give at least one.")
    return listed
