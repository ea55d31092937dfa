"""Cuts an image into bands of rows and a volume into boxes, so that neither need fit in memory."""

import io
import math
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from typing import IO, Any, NamedTuple

import numpy as np

Box = tuple[slice, ...]
Rows = Callable[[Any], np.ndarray]  # gives those rows of an image, or that box of a volume
BAND_PIXELS = 1 << 22
_TILE = 64
_FLATNESS = 4, 1, 1  # Volumes are stored slice by slice, so flat blocks are quicker to read.


class Block(NamedTuple):
    box: Box
    wide: Box  # with its margins
    core: Box  # the box's place in that

    @classmethod
    def around(cls, box: Box, margins: Any, shape: tuple[int, ...]) -> "Block":
        """There is one margin for all axes, or one for each."""
        wide, core = [], []
        for side, margin, size in zip(box, np.broadcast_to(margins, len(box)), shape, strict=True):
            start = max(0, side.start - int(margin))
            wide.append(slice(start, int(min(side.stop + margin, size))))
            core.append(slice(side.start - start, side.stop - start))
        return cls(box, tuple(wide), tuple(core))

    def read(self, source: Rows) -> np.ndarray:
        """With its margins."""
        return source(self.wide if len(self.wide) > 2 else self.wide[0])


def bands_of(shape: tuple[int, ...], pixels: int) -> list[slice]:
    """Of an image's rows, or of a volume's slices."""
    return _cut(shape[0], max(1, pixels // math.prod(shape[1:])))


def blocks_of(shape: tuple[int, ...], margins: Any, pixels: int) -> list[Block]:
    """A volume's have up to twice `pixels` with their margins, and sides that are powers of two."""
    margins = np.broadcast_to(margins, len(shape))
    if len(shape) == 2:
        sides = np.array([max(pixels // shape[1], 2 * margins[0]), shape[1]])
    else:
        sides = 2 ** np.ceil(np.log2(shape)).astype(int)
        while np.minimum(sides + 2 * margins, shape).prod() > 2 * pixels:
            if not (room := sides / margins * _FLATNESS * (sides > 2 * margins)).any():
                break
            sides[room.argmax()] //= 2
    return [Block.around(box, margins, shape) for box in product(*map(_cut, shape, sides.tolist()))]


class Packed:
    """An array in compressed chunks. It is written a slice or a block at a time, and 0 elsewhere.

    Args:
        shape, dtype: The array's.
        block: The first of the blocks that are written, if they are not whole slices.
        file: Where the chunks lie, if not in memory.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        block: Block | None = None,
        file: IO[bytes] | None = None,
    ) -> None:
        self.shape, self._dtype, self._file = shape, dtype, file or io.BytesIO()
        sides = [side.stop for side in block.box] if block else shape
        self._chunk = sides if len(shape) == 2 else [1, *(min(side, _TILE) for side in sides[1:])]
        self._places, self._unpacked = dict[tuple[int, ...], Any](), lru_cache(3)(self._unpack)
        self._reading = threading.Lock()

    def __setitem__(self, box: Box | slice, values: np.ndarray) -> None:
        for corner, _, in_box in self._chunks(self._whole(box)):
            chunk = np.ascontiguousarray(values[in_box], self._dtype)
            start = self._file.seek(0, io.SEEK_END)
            self._places[corner] = start, self._file.write(zlib.compress(chunk.data, 1))

    def __getitem__(self, box: Box | slice) -> np.ndarray:
        box = self._whole(box)
        values = np.zeros([side.stop - side.start for side in box], self._dtype)
        for corner, in_chunk, in_box in self._chunks(box):
            if corner in self._places:
                values[in_box] = self._unpacked(corner)[in_chunk]
        return values

    def _whole(self, box: Box | slice) -> Box:
        sides = *(box if isinstance(box, tuple) else [box]), *[slice(None)] * len(self.shape)
        return tuple(slice(*side.indices(n)) for side, n in zip(sides, self.shape, strict=False))

    def _chunks(self, box: Box) -> Iterator[tuple[Any, ...]]:
        """Each one's corner, and where it meets the box: within itself, and within the box."""

        def along(side: slice, step: int) -> Iterator[tuple[Any, ...]]:
            for corner in range(side.start // step * step, side.stop, step):
                start, stop = max(side.start, corner), min(side.stop, corner + step)
                yield corner, *(slice(start - at, stop - at) for at in (corner, side.start))

        return (tuple(zip(*axes, strict=True)) for axes in product(*map(along, box, self._chunk)))

    def _unpack(self, corner: tuple[int, ...]) -> np.ndarray:
        start, size = self._places[corner]
        with self._reading:
            self._file.seek(start)
            packed = self._file.read(size)
        sides = zip(self._chunk, self.shape, corner, strict=True)
        shape = [min(side, length - at) for side, length, at in sides]
        return np.frombuffer(zlib.decompress(packed), self._dtype).reshape(shape)


def _cut(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
