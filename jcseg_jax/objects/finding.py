"""From labels to their objects, as the user asked for them."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.objects.blocks import BAND_PIXELS, Rows
from jcseg_jax.objects.cleaning import are_specks, cleaned_rows
from jcseg_jax.objects.numbering import Numbering, connected_parts
from jcseg_jax.objects.seams import join_across
from jcseg_jax.objects.settings import Splitting

_MARGIN = 128  # rows around a band, within which its objects are split as in the whole image
_CUBE_MARGIN = 32  # the same around a volume's block. Longer voxels leave room for more.
_CLASSES = 1 << 9  # A label and the number of a drawn object travel as one code.


class Finder(NamedTuple):
    background: int  # -1 if every class has objects
    splitting: Splitting | None = None
    min_area: int = 0  # to which the labels are to be cleaned first
    voxel: tuple[float, ...] | None = None  # a volume's `PixelSize.voxel`

    def in_volume(self, voxel: tuple[float, ...]) -> Self:
        """What was learned of sections in slices, for objects in 3D."""
        if splitting := self.splitting:
            # A speck is as deep as it is wide. Shards meet in other slices, and need no gathering.
            slices = max(1, math.sqrt(splitting.speck_area) / voxel[0])
            speck_area = round(splitting.speck_area * slices)
            splitting = splitting.changed(speck_area=speck_area, shard_misfit=None)
        return self._replace(splitting=splitting, voxel=voxel)

    def cleaned(self, labels: Rows, shape: tuple[int, ...], drawn: Rows | None = None) -> Rows:
        return cleaned_rows(labels, shape, self.min_area, drawn=drawn, voxel=self.voxel)

    def objects(
        self,
        labels: Rows,
        shape: tuple[int, ...],
        pixels: int = BAND_PIXELS,
        drawn: Rows | None = None,
        windows: Sequence[Window] = (),
    ) -> Numbering:
        """Each number above 0 in `drawn` is one object, with just those pixels of a class.

        If they were drawn in `windows` of a map, one that such a window cuts off goes on beyond it.
        In a volume, each is one object's section in a slice.
        """
        margin: int | list[int] = _MARGIN
        if self.voxel:
            reach = min(_CUBE_MARGIN * math.cbrt(self.voxel[0]), _MARGIN)
            margin = [math.ceil(reach / side) for side in self.voxel]
        if not drawn:
            objects = Numbering(
                labels, shape, self._numbered, margin if self.splitting else 1, pixels
            )
            objects.drop(self._are_specks(objects))
            return objects

        def codes(rows: slice) -> np.ndarray:
            classes = labels(rows)
            return classes + _CLASSES * drawn(rows) * (
                (classes >= 0) & (classes != self.background)
            )

        objects = Numbering(codes, shape, self._around_drawn, margin, pixels)
        objects.join(objects.classes[1:] * (objects.classes[1:] >= _CLASSES))
        is_drawn = np.zeros(objects.count + 1, bool)
        for rows in objects.bands:
            is_drawn[objects(rows)[drawn(rows) > 0]] = True
        is_drawn = is_drawn[1:]
        objects.classes[1:] %= _CLASSES
        objects.drop(is_speck := self._are_specks(objects) & ~is_drawn)
        objects.join(join_across(objects, is_drawn[~is_speck], windows))
        return objects

    def _are_specks(self, objects: Numbering) -> np.ndarray:
        areas, splitting = objects.areas[1:], self.splitting or Splitting()
        if not splitting.classes:
            return are_specks(areas, splitting.speck_area)
        is_speck = np.isin(objects.classes[1:], splitting.classes)
        areas = areas[is_speck]
        is_speck[is_speck] = are_specks(areas, splitting.speck_area) | (areas < splitting.min_area)
        return is_speck

    def _around_drawn(self, codes: np.ndarray) -> np.ndarray:
        """The rim that a model predicts around a drawn object is no further object."""
        is_drawn = codes >= _CLASSES
        labels = np.where(is_drawn, codes % _CLASSES, codes)
        from jcseg_jax.objects.drawn import beside  # Slow to import.
        from jcseg_jax.objects.sections import through_depth

        drawn = np.searchsorted(np.unique(codes[is_drawn]), codes, "right")
        if self.voxel:
            return through_depth(self._numbered(labels), drawn, self.voxel)
        others = beside(self._numbered(labels), drawn)
        return np.where(is_drawn, others.max() + drawn, others)

    def _numbered(self, labels: np.ndarray) -> np.ndarray:
        parts = connected_parts(labels, self.background)
        if not self.splitting:
            return parts
        from jcseg_jax.objects.gathering import gathered  # Slow to import.
        from jcseg_jax.objects.splitting import split

        if self.splitting.classes:
            is_split = np.isin(labels, self.splitting.classes)
            numbers = split(connected_parts(parts * is_split, 0), self.splitting, self.voxel)
            return np.where(numbers > 0, parts.max() + numbers, parts)
        numbers = split(parts, self.splitting, self.voxel)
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
        splitting = splitting.changed(min_area=int(min_area), speck_area=0)
    return Finder(
        background, splitting, (min_area or 0) if splitting.classes else splitting.min_area
    )
