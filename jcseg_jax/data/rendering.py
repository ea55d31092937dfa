"""An image as a model reads it: colours for the backbone, all bands for the heads, and no-data."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
import scipy

from jcseg_jax.data.rasters.curves import Curve, curved
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.store.checksums import digest

if TYPE_CHECKING:
    from jcseg_jax.data.volume import Volume


@dataclass(frozen=True, eq=False)
class Rendering:
    rgb: np.ndarray  # uint8 (H, W, 3)
    missing: np.ndarray | None = None  # (H, W) bool, if any pixel has no data
    values: np.ndarray | None = None  # in the training images' units, unless they are the colours
    curves: tuple[Curve, ...] = ()  # if the heads read those values
    no_data: float | None = None
    zoom: tuple[float, float] | None = None  # a pixel's sides in training's, if both are known
    unlike: str = ""  # how it differs from the training images, such as "darker"
    place: "tuple[Volume, int] | None" = None  # of a slice, for a model that looks along depth

    @property
    def shape(self) -> Size:
        return self.rgb.shape[0], self.rgb.shape[1]

    @property
    def extent(self) -> Size:
        return extent_of(self.shape, self.zoom)

    @property
    def overview(self) -> Self:
        """What can be shown of it, which of a large map is less."""
        return self

    def bands(self) -> np.ndarray | None:
        """float32 (H, W, bands), from about 0 to 1."""
        if self.values is None or not self.curves:
            return None
        return curved(self.values, self.curves, self.no_data)

    def crop(self, window: Window) -> Self:
        return self._at(window.slices())

    def missing_in(self, window: Window) -> np.ndarray | None:
        return None if self.missing is None else self.missing[window.slices()]

    def filled(self) -> Self:
        """With the data mirrored into the no-data, whose border would otherwise be an edge."""
        if self.missing is None or self.missing.all() or not self.missing.any():
            return self
        nearest = scipy.ndimage.distance_transform_edt(self.missing, None, False, True)
        ends = np.reshape(self.shape, (2, 1, 1)) - 1
        beyond = (2 * nearest - np.indices(self.shape, np.int32)).clip(0, ends)
        return self._at(tuple(nearest[:, *beyond]))

    def digest(self) -> str:
        more = [] if self.missing is None else [self.missing]
        more += [np.asarray(self.values), np.array(self.curves)] if self.curves else []
        more += [] if self.extent == self.shape else [np.array(self.extent)]
        return digest(self.rgb, *more)

    def _at(self, places: tuple[slice | np.ndarray, ...]) -> Self:
        missing, values = (
            None if array is None else array[places] for array in (self.missing, self.values)
        )
        return replace(self, rgb=self.rgb[places], missing=missing, values=values, place=None)


def extent_of(shape: Size, zoom: tuple[float, float] | None) -> Size:
    """The shape that an image would have with the training images' pixels."""
    height, width = (max(1, round(n * k)) for n, k in zip(shape, zoom or (1, 1), strict=True))
    return height, width


class Prepared(Protocol):
    """What a scorer reads: a `Rendering`, or a map too large to be one."""

    @property
    def shape(self) -> Size: ...

    @property
    def extent(self) -> Size: ...

    def crop(self, window: Window) -> Rendering: ...

    def missing_in(self, window: Window) -> np.ndarray | None: ...
