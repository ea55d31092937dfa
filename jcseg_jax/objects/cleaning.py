"""Drops specks and fills pinholes: a small part takes the class of the nearest large one."""

import math

import numpy as np
import scipy

from jcseg_jax.objects.blocks import BAND_PIXELS, Block, Packed, Rows, blocks_of
from jcseg_jax.objects.numbering import Numbering, connected_parts

_MOST_MARGIN, _MOST_IN_VOLUMES = 256, 32
_SPECK_SHARE = 0.07  # of the area of an image's typical object


def cleaned_rows(
    labels: Rows,
    shape: tuple[int, ...],
    min_area: int,
    pixels: int = BAND_PIXELS,
    drawn: Rows | None = None,
    voxel: tuple[float, ...] | None = None,
) -> Rows:
    """No-data and `drawn` objects stay as they are. So does an image that has no large part.

    A volume has a `voxel`, which is its sides in those of a slice's pixel.
    """
    if min_area <= 1:
        return labels
    parts = Numbering(labels, shape, connected_parts, pixels=pixels)
    is_large = parts.areas >= min_area

    def clean(block: Block) -> np.ndarray:
        classes, is_kept = block.read(labels), is_large[block.read(parts)]
        is_small = ~is_kept & (classes >= 0) & (block.read(drawn) == 0 if drawn else True)
        if is_small[block.core].any() and is_kept.any():
            nearest = scipy.ndimage.distance_transform_edt(~is_kept, voxel, False, True)
            classes = classes.copy()
            classes[is_small] = classes[*nearest[:, is_small]]
        return classes[block.core]

    if not voxel:
        margin = min(8 + 2 * math.isqrt(min_area), _MOST_MARGIN)
        return lambda rows: clean(Block.around((rows, slice(0, shape[1])), margin, shape))
    margins = np.ceil(min(4 + math.cbrt(min_area), _MOST_IN_VOLUMES) / np.array(voxel))
    blocks = blocks_of(shape, margins.astype(int), pixels)
    volume = Packed(shape, np.int16, blocks[0])
    for block in blocks:
        volume[block.box] = clean(block)
    return volume.__getitem__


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
