"""Keeps the cache within its limit, by deleting what was used longest ago."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jcseg_jax.runtime.progress import log
from jcseg_jax.store.cache import Cache
from jcseg_jax.store.inventory import Item, inventory, remove
from jcseg_jax.store.usage import job_starts, running_job

GB = 10**9
# Trimming lists the whole cache, so a job writes this much between two trims.
_STEP_SHARE = 0.05
_SMALLEST_STEP = 50_000_000


@contextmanager
def open_cache(root: Path, limit_gb: float) -> Iterator[Cache]:
    """The cache for one job. Until the block ends, no process deletes what the job has used.

    There is no trim at the start, when the job has yet to claim what it will need, nor after an
    error, when the next run will want to resume.
    """
    root.mkdir(parents=True, exist_ok=True)
    limit, began = limit_gb * GB, time.time_ns()
    with running_job(root) as protected:
        yield Cache(root, _Trimmer(root, limit).count if protected else None)
    removed = trim(root, limit) if protected else []
    if limit and any(item.used >= began for item in removed):
        log.warning(
            f"This job used more of the cache than cache_gb={limit_gb:g} keeps, so another like it "
            "will compute part of it again."
        )


def trim(root: Path, limit: float) -> list[Item]:
    """Deletes down to `limit` bytes, or as far as running jobs allow. Returns what was deleted."""
    items = sorted(inventory(root), key=lambda item: item.used)
    # Asked after the listing, so that a job that began meanwhile counts.
    in_use_since = min([time.time_ns(), *job_starts(root)])
    size, removed = sum(item.size for item in items), []
    for item in items:
        if (limit and size <= limit) or item.used >= in_use_since:
            break
        if remove(item):
            size -= item.size
            removed.append(item)
    return removed


class _Trimmer:
    def __init__(self, root: Path, limit: float) -> None:
        self._root, self._limit = root, limit
        self._written, self._lock = 0, threading.Lock()

    def count(self, size: int) -> None:
        with self._lock:
            self._written += size
            if self._written < max(_STEP_SHARE * self._limit, _SMALLEST_STEP):
                return
            self._written = 0
        trim(self._root, self._limit)
