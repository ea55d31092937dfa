"""Many arrays on disk, read as if they were one."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np


class StackedRows:
    """Row slices of the concatenation of `load(0)`, `load(1)`, ...

    The first parts stay in memory, up to `memory_bytes`. The others are read on every pass.
    """

    def __init__(
        self,
        load: Callable[[int], np.ndarray],
        lengths: Sequence[int],
        width: int,
        memory_bytes: float,
    ) -> None:
        self._load = lru_cache(maxsize=1)(load)
        self._starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
        self.shape = (int(self._starts[-1]), width)
        affordable = memory_bytes // (width * np.dtype(np.float16).itemsize)
        parts = int(np.searchsorted(self._starts, affordable, side="right")) - 1
        self._resident = np.empty((self._starts[parts], width), np.float16)
        for part in range(parts):
            self._resident[self._starts[part] : self._starts[part + 1]] = load(part)

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, end, _ = rows.indices(self.shape[0])
        if end <= len(self._resident):
            return self._resident[first:end]
        pieces = [self._resident[first:]]
        first = max(first, len(self._resident))
        while first < end:
            part = int(np.searchsorted(self._starts, first, side="right")) - 1
            start = self._starts[part]
            pieces.append(self._load(part)[first - start : end - start])
            first = int(self._starts[part + 1])
        return np.concatenate(pieces)
