"""Numbers the objects of an image or a volume block by block. One that crosses blocks is one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jcseg_jax.data.graphs import components
from jcseg_jax.objects.blocks import BAND_PIXELS, Box, Packed, Rows, bands_of, blocks_of


def connected_parts(labels: np.ndarray, without: int = -1) -> np.ndarray:
    """Pixels that share a corner are connected. No-data, and the class `without`, get 0."""
    from skimage.measure import label  # Slow to import.

    return label((labels.astype(np.int32) + 1) * (labels != without), connectivity=labels.ndim)


class Numbering:
    """Objects count from 1, in the order in which their first pixels are read.

    Attributes:
        areas, classes: For each number, 0 too.
    """

    def __init__(
        self,
        labels: Rows,
        shape: tuple[int, ...],
        number: Callable[[np.ndarray], np.ndarray],
        margin: Any = 1,
        pixels: int = BAND_PIXELS,
    ) -> None:
        """`number` numbers a block, and sees `margin` more on each side, or on each axis's."""
        self.shape, blocks = shape, blocks_of(shape, margin, pixels)
        self.bands = bands_of(shape, math.prod(side.stop for side in blocks[0].box))
        self._pieces = Packed(shape, np.int32, blocks[0])
        areas, classes, links = [np.zeros(1, int)], [np.full(1, -1)], [np.zeros((2, 0), int)]
        count, starts, faces = 0, [np.full(1, -1)], dict[tuple[int, ...], np.ndarray]()
        for block in blocks:
            seen, corner = block.read(labels), np.array([side.start for side in block.box])
            # With the next blocks' first pixels, through which they are linked.
            more = tuple(slice(side.start, side.stop + 1) for side in block.core)
            pieces, firsts = _in_reading_order(number(seen)[more])
            counted = pieces[*(slice(side.stop - side.start) for side in block.core)]
            areas.append(np.bincount(counted.ravel(), minlength=len(firsts) + 1)[1:])
            places = np.array(np.unravel_index(firsts, pieces.shape))
            classes.append(seen[more][*places])
            starts.append(np.ravel_multi_index(places + corner[:, None], shape))
            np.add(pieces, count, out=pieces, where=pieces > 0)
            count, self._pieces[block.box] = count + len(firsts), counted
            for axis, side in enumerate(block.box):
                row = axis, *np.delete(corner, axis).tolist()
                if side.start:
                    links.append(_links(faces[row], pieces.take(0, axis)))
                faces[row] = pieces.take(-1, axis)
        owners, order = components(np.hstack(links), count + 1), np.argsort(np.concatenate(starts))
        self._numbers = np.empty(count + 1, np.int32)
        self._numbers[order] = _in_reading_order(owners[order])[0]
        self.areas = np.bincount(self._numbers, np.concatenate(areas)).astype(np.int64)
        self.classes = np.empty(len(self.areas), int)
        self.classes[self._numbers] = np.concatenate(classes)
        self.drop(self.areas[1:] == 0)  # seen only beyond a block's end

    def drop(self, unwanted: np.ndarray) -> None:
        """Takes a flag for each object. The others are numbered anew."""
        is_kept = np.append(True, ~unwanted)
        self._numbers = ((is_kept.cumsum(dtype=np.int32) - 1) * is_kept)[self._numbers]
        self.areas, self.classes = self.areas[is_kept], self.classes[is_kept]

    def join(self, keys: np.ndarray) -> None:
        """Takes a key for each object. Those that share one above 0 become one object."""
        keys = np.unique(np.append(0, keys), return_inverse=True)[1]
        numbers, firsts = _in_reading_order(
            np.where(keys > 0, keys + len(keys), np.arange(len(keys)))
        )
        self._numbers, self.classes = numbers[self._numbers], self.classes[np.append(0, firsts)]
        self.areas = np.bincount(numbers, self.areas).astype(np.int64)

    @property
    def count(self) -> int:
        return len(self.areas) - 1

    def __call__(self, box: Box | slice = slice(None)) -> np.ndarray:
        """The int32 numbers in those rows or slices, or in that box."""
        return self._numbers[self._pieces[box]]


def _links(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The pairs of numbers that two blocks gave to one object on the face that they share.

    They may cut touching objects a pixel apart, so a pair must agree on most of a patch.
    """
    is_shared = (before > 0) & (after > 0)
    patches = [connected_parts(face, 0)[is_shared].astype(np.int64) for face in (before, after)]
    _, places, sizes = np.unique(patches[0] * before.size + patches[1], True, False, True)
    smaller = np.minimum(*(np.bincount(patch)[patch[places]] for patch in patches))
    return np.stack([before[is_shared], after[is_shared]])[:, places[2 * sizes > smaller]]


def _in_reading_order(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without gaps, and with the place of each one's first pixel."""
    flat = pieces.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]) & (flat > 0))
    firsts = np.sort(starts[np.unique(flat[starts], return_index=True)[1]])
    table = np.zeros(flat.max() + 1, np.int32)
    table[flat[firsts]] = np.arange(1, len(firsts) + 1)
    return table[pieces], firsts
