"""Many arrays, read as if they were one that need not fit in memory."""

from collections.abc import Callable, Sequence
from typing import IO

import numpy as np

from jcseg_jax.runtime.threads import map_in_threads


class StackedRows:
    """Row slices of the concatenation of `load(0)`, `load(1)`, ..., as float16.

    The first rows stay in memory, up to `memory_bytes`. The others are copied to the empty file
    `overflow`, which reads several times faster than as many small files with checksums.
    """

    def __init__(
        self,
        load: Callable[[int], np.ndarray],
        lengths: Sequence[int],
        width: int,
        memory_bytes: float,
        overflow: IO[bytes],
    ) -> None:
        self.shape, self._overflow = (int(sum(lengths)), width), overflow
        self._row_bytes = width * np.dtype(np.float16).itemsize
        resident = int(min(memory_bytes // self._row_bytes, self.shape[0]))
        self._resident, first = np.empty((resident, width), np.float16), 0
        for part in map_in_threads(load, range(len(lengths))):
            kept = self._resident[first : first + len(part)]
            kept[:], first = part[: len(kept)], first + len(part)
            overflow.write(part[len(kept) :].astype(np.float16).tobytes())

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, end, _ = rows.indices(self.shape[0])
        kept = self._resident[first:end]
        if end <= len(self._resident):
            return kept
        block = np.empty((end - first, self.shape[1]), np.float16)
        block[: len(kept)] = kept
        self._overflow.seek((first + len(kept) - len(self._resident)) * self._row_bytes)
        self._overflow.readinto(block[len(kept) :].view(np.uint8))  # type: ignore[attr-defined]
        return block
