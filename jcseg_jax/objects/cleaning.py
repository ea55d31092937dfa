"""Drops specks and fills pinholes: a small part takes the class of the nearest large one."""

import math

import numpy as np

from jcseg_jax.objects.numbering import BAND_PIXELS, Numbering, Rows, connected_parts, widened

_MOST_MARGIN = 256


def cleaned_rows(
    labels: Rows, shape: tuple[int, ...], min_area: int, pixels: int = BAND_PIXELS
) -> Rows:
    """No-data stays as it is. So does an image that has no large part."""
    if min_area <= 1:
        return labels
    from scipy import ndimage  # Slow to import.

    parts = Numbering(labels, shape, connected_parts, pixels=pixels)
    is_large, margin = parts.areas >= min_area, min(8 + 2 * math.isqrt(min_area), _MOST_MARGIN)

    def read(rows: slice) -> np.ndarray:
        wide, core = widened(rows, margin, shape[0])
        own, is_kept = labels(wide), is_large[parts(wide)]
        is_small = ~is_kept & (own >= 0)
        if not (is_small[core].any() and is_kept.any()):
            return own[core]
        nearest = ndimage.distance_transform_edt(~is_kept, None, False, True)
        own = own.copy()
        own[is_small] = own[*nearest[:, is_small]]
        return own[core]

    return read


def cleaned(labels: np.ndarray, min_area: int) -> np.ndarray:
    return cleaned_rows(labels.__getitem__, labels.shape, min_area)(slice(0, len(labels)))
