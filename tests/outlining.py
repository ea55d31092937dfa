"""A stand-in for SAM, which needs neither its weights nor JAX."""

import numpy as np
from PIL import Image
from scipy import ndimage

from jcseg_jax.backbones.sam.outliner import Outliner, Outlines, View

CELLS = 256
TOLERANCES = (40, 20, 80, 160)


class StandIn(Outliner):
    """An object is what has the colour of a click, or of the box's middle, and is joined to it."""

    def __init__(self):
        self.encoded = []  # each view's shape

    def encode(self, picture):
        assert picture.dtype == np.uint8 and picture.shape[2:] == (3,)
        self.encoded.append(picture.shape[:2])
        cells = Image.fromarray(picture).resize((CELLS, CELLS), Image.Resampling.NEAREST)
        return View(picture.shape[:2], np.asarray(cells).astype(int))

    def outline(self, view, prompt):
        return Outlines(view.shape, *self.decode(view, prompt))

    def decode(self, view, prompt, token_step=1):
        scale, allowed, inside = CELLS / np.array(view.shape), True, list(prompt.inside)
        if prompt.box is not None:
            corners = np.reshape(prompt.box, (2, 2))
            first, last = (corners * scale)[:, :, None, None]
            centres = np.indices((CELLS, CELLS)) + 0.5
            allowed = ((first <= centres) & (centres < last)).all(axis=0)
            inside = inside or [corners.mean(axis=0) - 0.5]

        def flooded(places, tolerance):
            mask = np.zeros((CELLS, CELLS), bool)
            for place in places:
                cell = tuple((np.add(place, 0.5) * scale).astype(int).clip(0, CELLS - 1))
                alike = np.abs(view.embedding - view.embedding[cell]).max(axis=2) <= tolerance
                parts = ndimage.label(alike & allowed)[0]
                mask |= (parts == parts[cell]) & (parts > 0)
            return mask

        excluded = flooded(prompt.outside, min(TOLERANCES))
        masks = [flooded(inside, tolerance) & ~excluded for tolerance in TOLERANCES]
        coarse = np.where(masks, 8, -8).astype(np.float32)
        return coarse, np.array([0.9, 0.8, 0.7, 0.6], np.float32)


def use_stand_in(replace=setattr):
    stand_in = StandIn()
    replace(Outliner, "load", staticmethod(lambda weights=None: stand_in))
    return stand_in
