"""Masks that an annotation file holds as PNGs."""

import base64
import io

import numpy as np

from jcseg_jax.data.rasters.decoding import open_picture


def png_mask(encoded: str) -> np.ndarray:
    """The pixels that are painted: not transparent if any can be, and else not black."""
    content = io.BytesIO(base64.b64decode(encoded.rpartition(",")[2]))
    try:
        picture = open_picture(content, "its mask", ["PNG"])
        if not picture.has_transparency_data:
            return np.asarray(picture.convert("L")) > 0
        colours = np.asarray(picture.convert("RGBA"))
    except (OSError, SyntaxError):
        raise ValueError("its mask is no PNG") from None
    opaque, coloured = colours[..., 3] > 0, colours[..., :3].max(axis=2) > 0
    return coloured if opaque.all() and coloured.any() else opaque
