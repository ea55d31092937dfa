"""Numbers a label map's objects a band of rows at a time. One that crosses bands is one."""

import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import scipy

Rows = Callable[[slice], np.ndarray]  # gives those rows of an image
BAND_PIXELS = 1 << 22


def connected_parts(labels: np.ndarray, without: int = -1) -> np.ndarray:
    """Pixels that share a corner are connected. No-data, and the class `without`, get 0."""
    from skimage.measure import label  # Slow to import.

    return label((labels.astype(np.int32) + 1) * (labels != without), connectivity=2)


def bands_of(shape: tuple[int, ...], pixels: int) -> list[slice]:
    step = max(1, pixels // shape[1])
    return [slice(top, min(top + step, shape[0])) for top in range(0, shape[0], step)]


def widened(rows: slice, margin: int, height: int) -> tuple[slice, slice]:
    """Those rows with a margin, and their own place in that."""
    top = max(0, rows.start - margin)
    return slice(top, min(rows.stop + margin, height)), slice(rows.start - top, rows.stop - top)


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
        margin: int = 1,
        pixels: int = BAND_PIXELS,
    ) -> None:
        """`number` numbers some rows, and sees `margin` more on each side."""
        self.shape, self.bands = shape, bands_of(shape, max(pixels, 2 * margin * shape[1]))
        self._packed, self._unpacked = list[bytes](), lru_cache(3)(self._unpack)
        areas, classes, links = [np.zeros(1, int)], [np.full(1, -1)], [np.zeros((2, 0), int)]
        count, below = 0, None
        for rows in self.bands:
            wide, core = widened(rows, margin, shape[0])
            seen = labels(wide)
            # With the next band's first row, through which the two are linked.
            seen, pieces = (part[core.start : core.stop + 1] for part in (seen, number(seen)))
            pieces, firsts = _in_reading_order(pieces)
            counted = pieces[: rows.stop - rows.start]
            areas.append(np.bincount(counted.ravel(), minlength=len(firsts) + 1)[1:])
            classes.append(seen.ravel()[firsts])
            np.add(pieces, count, out=pieces, where=pieces > 0)
            if below is not None:
                links.append(np.stack([below, pieces[0]])[:, (below > 0) & (pieces[0] > 0)])
            count, below = count + len(firsts), pieces[-1].copy()
            self._packed.append(zlib.compress(counted.data, 1))
        pairs = np.hstack(links)
        graph = scipy.sparse.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1,) * 2)
        self._numbers = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        self.areas = np.bincount(self._numbers, np.concatenate(areas)).astype(np.int64)
        self.classes = np.empty(len(self.areas), int)
        self.classes[self._numbers] = np.concatenate(classes)

    def drop(self, unwanted: np.ndarray) -> None:
        """Takes a flag for each object. The others are numbered anew."""
        is_kept = np.append(True, ~unwanted)
        self._numbers = ((is_kept.cumsum(dtype=np.int32) - 1) * is_kept)[self._numbers]
        self.areas, self.classes = self.areas[is_kept], self.classes[is_kept]
        self._unpacked.cache_clear()

    def join(self, keys: np.ndarray) -> None:
        """Takes a key for each object. Those that share one above 0 become one object."""
        keys = np.unique(np.append(0, keys), return_inverse=True)[1]
        numbers, firsts = _in_reading_order(
            np.where(keys > 0, keys + len(keys), np.arange(len(keys)))
        )
        self._numbers, self.classes = numbers[self._numbers], self.classes[np.append(0, firsts)]
        self.areas = np.bincount(numbers, self.areas).astype(np.int64)
        self._unpacked.cache_clear()

    @property
    def count(self) -> int:
        return len(self.areas) - 1

    def __call__(self, rows: slice = slice(None)) -> np.ndarray:
        """The int32 numbers in those rows."""
        return np.concatenate([*self._parts(*rows.indices(self.shape[0])[:2])])

    def _parts(self, top: int, bottom: int) -> Iterator[np.ndarray]:
        for index, band in enumerate(self.bands):
            if band.start < bottom and top < band.stop:
                yield self._unpacked(index)[max(0, top - band.start) : bottom - band.start]

    def _unpack(self, index: int) -> np.ndarray:
        pieces = np.frombuffer(zlib.decompress(self._packed[index]), np.int32)
        return self._numbers[pieces].reshape(-1, self.shape[1])


def _in_reading_order(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without gaps, and with the place of each one's first pixel."""
    flat = pieces.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]) & (flat > 0))
    firsts = np.sort(starts[np.unique(flat[starts], return_index=True)[1]])
    table = np.zeros(flat.max() + 1, np.int32)
    table[flat[firsts]] = np.arange(1, len(firsts) + 1)
    return table[pieces], firsts
