"""Arrays cached under a digest of everything that went into them.

DiskCache would not do: it has no checksums, may unpickle, and evicts what a running job needs.
"""

import os
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.checksums import digest

Arrays = dict[str, np.ndarray]
# Raise this whenever the same inputs and settings start to give other results.
_REVISION = 4


def mark_used(path: Path) -> None:
    """Sets the access time itself, since many mounts do not. The file may be missing."""
    with suppress(OSError):
        try:
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
        except PermissionError:
            os.utime(path)  # All that one may do to another user's file.


@dataclass(frozen=True)
class Cache:
    """Entries are written atomically and carry checksums, so runs can share a cache.

    Entries are named by a `digest`: eviction knows them by that, and leaves any other file alone.
    """

    root: Path
    on_put: Callable[[int], None] | None = field(default=None, compare=False)  # gets the bytes

    def path(self, kind: str, key: str) -> Path:
        """Asking counts as a use, so an entry that a job has seen to exist is not evicted."""
        name = digest(_REVISION, key)
        path = self.root / kind / name[:2] / f"{name}.npz"
        mark_used(path)
        return path

    def has(self, kind: str, key: str) -> bool:
        return self.path(kind, key).exists()

    def folder(self, kind: str, key: str) -> Path:
        """For a checkpoint."""
        return self.root / kind / digest(_REVISION, key)

    def get(self, kind: str, key: str) -> Arrays | None:
        """The entry, or None if it is missing or damaged."""
        try:
            with zipfile.ZipFile(self.path(kind, key)) as archive:
                return {name: _read(archive, name) for name in _names(archive) or ()} or None
        except Exception:  # Damage shows as any of a dozen errors, and the cure is the same.
            return None

    def put(self, kind: str, key: str, arrays: Arrays) -> None:
        path = self.path(kind, key)
        try:
            with replacing(path, durable=False) as file:
                _write(file, arrays)
                size = file.tell()
        except PermissionError:
            # On Windows, another job is reading the entry, which then serves as well as ours.
            if not path.exists():
                raise
            return
        mark_used(path)  # By our clock, which may be ahead of a file server's.
        if self.on_put:
            self.on_put(size)

    def fetch(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        arrays = self.get(kind, key)
        if arrays is None:
            arrays = compute()
            self.put(kind, key, arrays)
        return arrays


def is_foreign(path: Path) -> bool:
    """Whether this is another program's archive, named like an entry. A damaged one is not."""
    with path.open("rb") as file, suppress(Exception):
        return _names(zipfile.ZipFile(file)) is None
    return False


def _names(archive: zipfile.ZipFile) -> list[str] | None:
    """The names of an entry's arrays, or None if the archive is not as `put` wrote it."""
    names = archive.comment.decode(errors="replace").split()
    return names if [f"{name}.npy" for name in names] == archive.namelist() else None


def _write(file: IO[bytes], arrays: Arrays) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        # A damaged index could otherwise hide a member.
        archive.comment = " ".join(arrays).encode()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        # The checksum is tested on reaching the end.
        if member.read(1):
            raise ValueError("trailing bytes")
        return array
