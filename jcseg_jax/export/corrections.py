"""A person's masks, which go on top of what the model predicts."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.export.legend import Legend
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.blocks import Packed, Rows
from jcseg_jax.store.checksums import digest, sha256


class Corrections:
    """Of one input. A mask covers it whole, or one of its slices or windows."""

    def __init__(
        self, masks: Mapping[Part, Path], objects: Mapping[Part, Path], legend: Legend
    ) -> None:
        self._masks, self._objects, self._legend = masks, objects, legend
        self._numbers = lru_cache(16)(_read_numbers)
        self._read = lru_cache(16)(self._labels)  # A map's windows are met band after band.

    @property
    def checksum(self) -> str:
        files = *self._masks.items(), *self._objects.items()
        masks = sorted(f"{part.slice} {part.window} {sha256(file)}" for part, file in files)
        return digest(*masks) if masks else ""

    @property
    def downsample(self) -> int | None:
        """That at which a slide was painted, if it was."""
        return next((part.downsample or 1 for part in self._masks), None)

    @property
    def drawn_windows(self) -> list[Window]:
        """Those of a map in which objects were outlined."""
        return [part.window for part in self._objects if part.window]

    def applied(self, predicted: Labelled, shape: Size, index: int | None) -> Labelled:
        """Changes a window of slice `index` in place. No-data stays, and a person is sure."""
        for part, mask in self._masks.items():
            window = part.window or Window.whole(shape)
            if part.slice == index and all((shared := window.overlap(predicted.window)).shape):
                painted = self._read(mask, window.shape)[shared.slices(window)]
                place = shared.slices(predicted.window)
                is_painted = (painted >= 0) & (predicted.labels[place] >= 0)
                predicted.labels[place][is_painted] = painted[is_painted]
                if predicted.levels is not None:
                    predicted.levels[place][is_painted] = 255
        return predicted

    def drawn(self, shape: Size, index: int | None) -> Rows | None:
        """The numbers of the objects that were outlined in slice `index`, if any were."""
        files = [
            (part.window or Window.whole(shape), file)
            for part, file in self._objects.items()
            if part.slice == index
        ]

        def read(rows: slice) -> np.ndarray:
            band = Window.of((rows, slice(0, shape[1])))
            numbers = np.zeros(band.shape, np.int64)
            for place, (window, file) in enumerate(files):
                if all((shared := window.overlap(band)).shape):
                    drawn = self._numbers(file)[shared.slices(window)].astype(np.int64)
                    # Each window counts from 1.
                    numbers[shared.slices(band)] = (drawn * len(files) + place) * (drawn > 0)
            return numbers

        return read if files else None

    def drawn_through(self, shape: Size, indices: list[int]) -> Rows | None:
        """The same for the volume of those slices, in which no two slices share a number."""
        sections = {z: read for z, at in enumerate(indices) if (read := self.drawn(shape, at))}
        volume = Packed((len(indices), *shape), np.int64)
        for z, read in sections.items():
            numbers = read(slice(0, shape[0]))[None]
            volume[z : z + 1] = (numbers * len(indices) + z) * (numbers > 0)
        return volume.__getitem__ if sections else None

    def _labels(self, mask: Path, shape: Size) -> np.ndarray:
        values = PictureFile(mask).decode(as_labels=True).values
        if values.shape != (*shape, 1) or values.dtype != np.uint8:
            raise InputError(
                f"{mask}: is no 8-bit grey mask of its image's size, {shape[1]}x{shape[0]}."
            )
        return self._legend.labels(values[..., 0])


def _read_numbers(path: Path) -> np.ndarray:
    return PictureFile(path).decode(as_labels=True).values[..., 0]
