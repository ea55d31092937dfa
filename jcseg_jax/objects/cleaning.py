"""Drops specks and fills pinholes: a small part takes the class of the nearest large one."""

import math

import numpy as np
import scipy

from jcseg_jax.objects.numbering import BAND_PIXELS, Numbering, Rows, connected_parts, widened

_MOST_MARGIN = 256
_SPECK_SHARE = 0.07  # of the area of an image's typical object


def cleaned_rows(
    labels: Rows,
    shape: tuple[int, ...],
    min_area: int,
    pixels: int = BAND_PIXELS,
    drawn: Rows | None = None,
) -> Rows:
    """No-data and `drawn` objects stay as they are. So does an image that has no large part."""
    if min_area <= 1:
        return labels
    parts = Numbering(labels, shape, connected_parts, pixels=pixels)
    is_large, margin = parts.areas >= min_area, min(8 + 2 * math.isqrt(min_area), _MOST_MARGIN)

    def read(rows: slice) -> np.ndarray:
        wide, core = widened(rows, margin, shape[0])
        classes, is_kept = labels(wide), is_large[parts(wide)]
        is_small = ~is_kept & (classes >= 0) & (drawn(wide) == 0 if drawn else True)
        if not (is_small[core].any() and is_kept.any()):
            return classes[core]
        nearest = scipy.ndimage.distance_transform_edt(~is_kept, None, False, True)
        classes = classes.copy()
        classes[is_small] = classes[*nearest[:, is_small]]
        return classes[core]

    return read


def cleaned(labels: np.ndarray, min_area: int, drawn: Rows | None = None) -> np.ndarray:
    return cleaned_rows(labels.__getitem__, labels.shape, min_area, drawn=drawn)(
        slice(0, len(labels))
    )


def are_specks(areas: np.ndarray, speck_area: int) -> np.ndarray:
    """Which of an image's objects are far too small for it. Larger objects shed larger specks."""
    if not len(areas):
        return np.zeros(0, bool)
    # Weighed by their widths, neither many specks nor one large blot decide what is typical.
    typical = np.quantile(areas, 0.5, weights=np.sqrt(areas), method="inverted_cdf")
    return areas < min(speck_area, _SPECK_SHARE * typical)
