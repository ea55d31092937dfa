"""Settings of the allocator and the garbage collector that save time. Results stay the same."""

import atexit
import ctypes
import gc
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_KEPT_BYTES = 1 << 29


def reuse_large_buffers() -> None:
    """glibc returns each buffer over 32 MB to the system, and the next call faults it in again.

    That takes a third of the backbone's time on a large tile. The setting holds for the whole
    process, so the commands make it and the Python API does not.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    set_option = ctypes.CDLL(None).mallopt
    # Only the main arena can grow without limit.
    set_option(_ARENA_MAX, 1)
    set_option(_MMAP_THRESHOLD, _KEPT_BYTES // 2)
    set_option(_TRIM_THRESHOLD, _KEPT_BYTES)


def collect_seldom() -> None:
    """Imports make a million objects that live to the end, and Python would keep visiting them."""
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
