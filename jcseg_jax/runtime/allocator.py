"""Settings of the allocator and the garbage collector that save time. Results stay the same."""

import atexit
import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_KEPT_BYTES, _MOST_BYTES = 1 << 29, (1 << 31) - 1
_REUSING = Event()


def reuse_large_buffers() -> None:
    """glibc returns each buffer over 32 MB to the system, and the next call faults it in again.

    That takes a third of the backbone's time on a large tile. The setting holds for the whole
    process, so the commands make it and the Python API does not.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    # Only the main arena can grow without limit.
    ctypes.CDLL(None).mallopt(_ARENA_MAX, 1)
    _keep(_KEPT_BYTES)
    _REUSING.set()


@contextmanager
def reusing_huge_buffers() -> Iterator[None]:
    """Raises the limit of `reuse_large_buffers` for a while, if the process has called that.

    The gradients of a backbone need one buffer over the usual limit, and faulting it in at each
    step doubles the time. Elsewhere the higher limit would only hold on to memory.
    """
    if not _REUSING.is_set():
        yield
        return
    _keep(_MOST_BYTES)
    try:
        yield
    finally:
        _keep(_KEPT_BYTES)


def _keep(size: int) -> None:
    set_option = ctypes.CDLL(None).mallopt
    set_option(_MMAP_THRESHOLD, size // 2)
    set_option(_TRIM_THRESHOLD, size)


def collect_seldom() -> None:
    """Imports make a million objects that live to the end, and Python would keep visiting them."""
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
