"""Knows files by their content, so that one that was renamed or moved is found again."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from jcseg_jax.data.files import zarr_files
from jcseg_jax.data.grouping import spaced
from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.checksums import digest

Known = tuple[str, str]  # a file's name and its checksum
# Checksums are stored, so these must not change. A file over 256 MB is read in that many bytes.
_PIECE_BYTES, _GLANCE_PIECES, _MOST_PIECES = 8 << 10, 2, 32 << 10
_MOST_CHUNKS = 4096  # of an OME-Zarr image


class Checksums:
    """A checksum has a file's size, the hash of a glance at it, and the hash of all of it.

    The first two rule out most files unread. `cache` spares reading those that were not touched.
    """

    def __init__(self, cache: Path | None = None) -> None:
        self._cache, self._earlier, self._used = cache, dict[str, str](), dict[str, str]()
        with suppress(OSError, ValueError, TypeError):
            self._earlier.update(json.loads(cache.read_bytes()) if cache else {})

    def of(self, path: Path) -> str:
        status = path.stat()
        size, times = _size(path), (status.st_mtime_ns, status.st_ctime_ns)
        if (stamp := repr((path.name, status.st_ino, size, *times))) not in self._used:
            self._used[stamp] = self._earlier.get(stamp) or (
                f"{_glance(path, size)}-{_hashed(path, size, _MOST_PIECES)[:24]}"
            )
        return self._used[stamp]

    def locate(self, known: Iterable[Known], files: Mapping[str, Path]) -> dict[Known, str]:
        """The present name of each that is among the `files`. No two get the same."""
        known = list(dict.fromkeys(known))
        present = {
            (name, checksum): name
            for name, checksum in known
            if name in files and self._has(files[name], checksum)
        }
        lost, taken = [file for file in known if file not in present], set(present.values())
        sizes, alike = {checksum.partition("-")[0] for _, checksum in lost}, defaultdict(list)
        for name, path in files.items() if lost else ():
            with suppress(OSError):
                if name not in taken and str(size := _size(path)) in sizes:
                    alike[_glance(path, size)].append(name)
        for old, checksum in lost:
            names = alike[checksum.rpartition("-")[0]]
            # Of identical files, one that was only moved comes first.
            names.sort(key=lambda name: name.rpartition("/")[2] != old.rpartition("/")[2])
            if new := next((name for name in names if self._has(files[name], checksum)), None):
                present[old, checksum] = new
                names.remove(new)
        return present

    def save(self) -> None:
        if self._cache and self._used != self._earlier:
            with suppress(OSError), replacing(self._cache, durable=False) as file:
                file.write(json.dumps(self._used.copy()).encode())

    def _has(self, path: Path, checksum: str) -> bool:
        try:
            return self.of(path) == checksum
        except OSError:
            return False


def beside(listing: Path) -> Path:
    """The file that has the checksums of a list's images, by their names."""
    return listing.with_suffix(".checksums.json")


def _size(path: Path) -> int:
    """A folder's own size depends on its file system."""
    return 0 if path.is_dir() else path.stat().st_size


def _glance(path: Path, size: int) -> str:
    return f"{size}-{_hashed(path, size, _GLANCE_PIECES)[:8]}"


def _hashed(path: Path, size: int, pieces: int) -> str:
    """Of the whole file, or else of the middles of so many equal parts."""
    if path.is_dir():
        files = spaced(zarr_files(path), min(pieces, _MOST_CHUNKS))
        return digest(*(_hashed(file, _size(file), _GLANCE_PIECES) for file in files))
    with path.open("rb") as file:
        if size <= pieces * _PIECE_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()
        state = hashlib.sha256()
        for piece in range(pieces):
            file.seek((2 * piece + 1) * size // (2 * pieces) - _PIECE_BYTES // 2)
            state.update(file.read(_PIECE_BYTES))
        return state.hexdigest()
