"""Each object's size, place and brightness, by scikit-image, a band of rows at a time."""

from collections.abc import Callable

import numpy as np

from jcseg_jax.objects.numbering import Numbering, bands_of, widened

# For some rows: (rows, columns, channels) values to average, with NaN where one is unknown.
Values = Callable[[slice], np.ndarray]
_REACH = 2  # A pixel's share of the perimeter depends on the pixels this near.
BAND_VALUES = 1 << 24


def measure_objects(
    objects: Numbering, values: Values, channels: int, most: int = BAND_VALUES
) -> dict[str, np.ndarray]:
    """In pixels. `means` has a column for each channel."""
    from skimage.measure import regionprops  # Slow to import.

    count, (height, width) = len(objects.areas), objects.shape
    sums, lengths = np.zeros((count, 2 + channels)), np.zeros(count)
    starts, ends = np.full((count, 2), max(height, width)), np.zeros((count, 2), int)
    for rows in bands_of(objects.shape, max(most // (channels + 2), 2 * _REACH * width)):
        wide, core = widened(rows, _REACH, height)
        numbers, corner = objects(wide), np.array([rows.start, 0])
        for one in regionprops(numbers[core], values(rows) if channels else None, cache=False):
            own, means = one.label, np.ravel(one.intensity_mean) if channels else ()
            sums[own] += one.area * np.array([*(one.centroid + corner), *means])
            starts[own] = np.minimum(starts[own], one.bbox[:2] + corner)
            ends[own] = np.maximum(ends[own], one.bbox[2:] + corner)
        # Bands overlap, and what their cuts add is just what the overlap's own cuts do.
        for sign, part in ((1, numbers), (-1, numbers[: core.start + _REACH * bool(rows.start)])):
            for one in regionprops(part) if part.size else ():
                lengths[one.label] += sign * one.perimeter
    means, sides = sums[1:] / objects.areas[1:, None], (ends - starts)[1:]
    return {
        "pixels": objects.areas[1:],
        "perimeter": lengths[1:].clip(0),
        **dict(zip(("centre_x", "centre_y"), means.T[1::-1], strict=True)),
        **dict(zip(("left", "top"), starts[1:].T[::-1], strict=True)),
        **dict(zip(("width", "height"), sides.T[::-1], strict=True)),
        "means": means[:, 2:],
    }
