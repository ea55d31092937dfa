"""Refuses to work in a process that was forked after JAX started, where JAX would hang."""

import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC
_XLA_THREAD = b"tf_"
_PAUSES_SECONDS = (0, 0.05, 0.5)  # A new thread takes its name only once it runs.
_inherited_jax: bool | None = None  # None if this module saw no fork


def refuse_forked() -> None:
    if _forked_unseen() if _inherited_jax is None else _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and a fork does not copy JAX's "
            "threads, so it would hang. Start workers with the 'spawn' method, as in "
            "multiprocessing.get_context('spawn').Pool(), and load the model in each."
        )


def _jax_started() -> bool:
    # Private, but every public way to ask starts it, or takes a lock that a fork may leave held.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


@cache
def _forked_unseen() -> bool:
    """For a fork before this module was imported. Only Linux tells, and others rarely fork."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError, ValueError):
        return False
    if not (flags & _FORKED_WITHOUT_EXEC and _jax_started()):
        return False
    for pause in _PAUSES_SECONDS:
        time.sleep(pause)
        for name in Path("/proc/self/task").glob("*/comm"):
            with suppress(OSError):  # The thread has ended.
                if name.read_bytes().startswith(_XLA_THREAD):
                    return False
    return True


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = _jax_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
