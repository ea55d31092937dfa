"""A tile's five feature maps, at one byte a value so that thousands stay in memory."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

STRIDES = (2, 4, 8, 16, 32)
# Bands lie about a half. Their spread is understated, as they are few among the channels.
_BAND_SPAN, _BAND_SPREAD = 1.5, 0.1


class FeatureMaps(NamedTuple):
    """Of NumPy or JAX arrays, with or without a leading batch axis.

    A map of a side of n pixels has n / stride + 1 points, the outer ones on the border.
    """

    codes: tuple[Any, ...]  # uint8 (rows, columns, channels) for each stride
    ranges: Any  # (2, all maps' channels): a value is its code times the first, plus the second
    bands: Any = None  # float16 (rows, columns, bands) at the first stride: the image, from 0 to 1

    @property
    def canvas(self) -> tuple[int, int]:
        rows, columns = self.codes[0].shape[-3:-1]
        return STRIDES[0] * (rows - 1), STRIDES[0] * (columns - 1)

    @property
    def channels(self) -> list[int]:
        return [codes.shape[-1] for codes in self.codes]

    @property
    def _xp(self) -> Any:
        return self.ranges.__array_namespace__()

    def values(self) -> list[Any]:
        ends = np.cumsum(self.channels)
        maps = []
        for codes, end in zip(self.codes, ends, strict=True):
            ranges = self.ranges[..., end - codes.shape[-1] : end]
            step, low = (ranges[..., row, :] for row in range(2))
            shape = (*step.shape[:-1], *[1] * (codes.ndim - step.ndim), -1)
            maps.append(codes * step.reshape(shape) + low.reshape(shape))
        return maps

    def at(self, places: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points channels"]:
        """All maps, interpolated at places given in the canvas's pixels."""
        pairs = zip(self.codes, STRIDES, strict=True)
        codes = np.hstack([interpolated(grid, places / stride) for grid, stride in pairs])
        return codes * self.ranges[0] + self.ranges[1]

    def standardised(self, moments: Float[np.ndarray, "2 channels"]) -> Self:
        """`moments` are each channel's mean and spread over the training images."""
        (step, low), (mean, spread) = self.ranges, moments
        return self._replace(ranges=self._xp.stack([step / spread, (low - mean) / spread]))

    def with_bands_as_codes(self) -> Self:
        """For standardised maps: the bands become the finest map's last channels."""
        codes = (255 / _BAND_SPAN * (self.bands.astype(np.float32) - 0.5) + 128).clip(0, 255)
        finest = self._xp.concat([self.codes[0], codes.astype(np.uint8)], axis=2)
        step = _BAND_SPAN / 255 / _BAND_SPREAD
        added = np.array([[step], [-127.5 * step]], np.float32).repeat(codes.shape[2], axis=1)
        before, after = self.ranges[:, : self.channels[0]], self.ranges[:, self.channels[0] :]
        ranges = self._xp.concat([before, added, after], axis=1)
        return type(self)((finest, *self.codes[1:]), ranges)

    def summary(self) -> np.ndarray:
        """The mean of the coarsest map."""
        step, low = self.ranges[:, -self.codes[-1].shape[2] :]
        return self.codes[-1].mean(axis=(0, 1), dtype=np.float32) * step + low

    def powers(self) -> Float[np.ndarray, "2 channels"]:
        """Each channel's mean and mean square, on a sample of the points."""
        thinned = [grid[:: 1 + len(grid) // 32, :: 1 + len(grid) // 32] for grid in self.codes]
        maps = [grid.astype(float) for grid in self._replace(codes=tuple(thinned)).values()]
        return np.hstack([[(grid**power).mean(axis=(0, 1)) for power in (1, 2)] for grid in maps])

    def arrays(self) -> dict[str, np.ndarray]:
        named = {f"stride{s}": codes for s, codes in zip(STRIDES, self.codes, strict=True)}
        return named | {"ranges": self.ranges, "bands": self.bands}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        codes = tuple(arrays[f"stride{stride}"] for stride in STRIDES)
        return cls(codes, arrays["ranges"], arrays["bands"])


def interpolated(grid: np.ndarray, places: Float[np.ndarray, "points 2"]) -> np.ndarray:
    """(points, channels): bilinearly, at places that count the grid's rows and columns."""
    places = places.clip(0, np.array(grid.shape[:2]) - 1)
    first = np.minimum(places.astype(int), np.array(grid.shape[:2]) - 2)
    (y, x), (down, across) = first.T, (places - first).astype(np.float32).T[..., None]
    left, right = (grid[y, i] * (1 - down) + grid[y + 1, i] * down for i in (x, x + 1))
    return left * (1 - across) + right * across


def moments_of(powers: Float[np.ndarray, "tiles 2 channels"]) -> Float[np.ndarray, "2 channels"]:
    """Each channel's mean and spread, from several tiles' `powers`."""
    mean, square = powers.mean(axis=0)
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    # A channel that is flat in the training images must not be blown up in others.
    return np.array([mean, spread + 0.02 * spread.mean() + 1e-3], np.float32)
