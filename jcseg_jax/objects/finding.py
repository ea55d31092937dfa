"""From labels to their objects, as the user asked for them."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.objects.cleaning import are_specks
from jcseg_jax.objects.numbering import BAND_PIXELS, Numbering, Rows, connected_parts
from jcseg_jax.objects.settings import Splitting

_MARGIN = 128  # rows around a band, within which its objects are split as in the whole image


class Finder(NamedTuple):
    background: int  # -1 if every class has objects
    splitting: Splitting | None = None
    min_area: int = 0  # to which the labels are to be cleaned first

    def objects(self, labels: Rows, shape: tuple[int, ...], pixels: int = BAND_PIXELS) -> Numbering:
        found = Numbering(labels, shape, self._numbered, _MARGIN if self.splitting else 1, pixels)
        if self.splitting:
            found.drop(are_specks(found.areas[1:], self.splitting.speck_area))
        return found

    def _numbered(self, labels: np.ndarray) -> np.ndarray:
        parts = connected_parts(labels, self.background)
        if not self.splitting:
            return parts
        from jcseg_jax.objects.gathering import gathered  # Slow to import.
        from jcseg_jax.objects.splitting import split

        numbers = split(parts, self.splitting)
        # Shards are learned from masks with one class of objects, and no two classes may be joined.
        return gathered(numbers, self.splitting) if self.background == 0 else numbers


def finder_for(
    background: int, learned: Splitting | None, split: bool | None, min_area: int | None
) -> Finder:
    """What was learned of specks applies in splitting, unless a least area is given."""
    if min_area is not None and not (isinstance(min_area, int | np.integer) and min_area >= 0):
        raise InputError(f"The least area must be a whole number of pixels, and is {min_area}.")
    if not split:
        return Finder(background, None, min_area or 0)
    splitting = learned or Splitting()
    if min_area is not None:
        splitting = splitting.model_copy(update={"min_area": int(min_area), "speck_area": 0})
    return Finder(background, splitting, splitting.min_area)
