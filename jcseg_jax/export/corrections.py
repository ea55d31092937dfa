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
from jcseg_jax.store.checksums import digest, sha256


class Corrections:
    """Of one input. A mask covers it whole, or one of its slices or windows."""

    def __init__(self, masks: Mapping[Part, Path], legend: Legend) -> None:
        self._masks, self._legend = masks, legend
        self._read = lru_cache(16)(self._labels)  # A map's windows are met band after band.

    @property
    def checksum(self) -> str:
        masks = sorted(f"{p.slice} {p.window} {sha256(mask)}" for p, mask in self._masks.items())
        return digest(*masks) if masks else ""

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

    def _labels(self, mask: Path, shape: Size) -> np.ndarray:
        values = PictureFile(mask).decode(as_labels=True).values
        if values.shape != (*shape, 1) or values.dtype != np.uint8:
            raise InputError(
                f"{mask}: is no 8-bit grey mask of its image's size, {shape[1]}x{shape[0]}."
            )
        return self._legend.labels(values[..., 0])
