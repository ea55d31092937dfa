"""A georeferenced mask must lie where its image does."""

from pathlib import Path

import numpy as np

from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.errors import InputError

# Tools differ on whether a pixel's place is its corner or its centre.
_TOLERATED_PIXELS = 0.75


def check_place(image: Path, mask: Path) -> None:
    if (theirs := header_of(mask)).corners is None or (ours := header_of(image)).corners is None:
        return
    assert ours.shape
    pixel = np.hypot(*(ours.corners[1] - ours.corners[0])) / np.hypot(*ours.shape)
    gap = np.abs(ours.corners - theirs.corners).max()
    # Some tools give a mask that has no place one in pixels.
    is_placed = theirs.corners[0].any() and ours.corners[0].any()
    if is_placed and gap > _TOLERATED_PIXELS * pixel:
        raise InputError(
            f"{mask}: lies {gap / pixel:,.1f} pixels away from its image {image.name}, or in "
            "another CRS. Set data.format: geo, which aligns labels by their place."
        )
