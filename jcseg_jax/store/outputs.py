"""A folder of results, in which we replace only what we wrote and nobody has changed since.

The folder's hidden ledger has a line with the name and SHA-256 of each file that we wrote. A line
is appended before its file takes its place, so neither a kill nor a second job disowns a file.
Version 2 adds lines with notes, in which a command keeps what it made the files from.
"""

import json
import os
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import log
from jcseg_jax.store import atomic
from jcseg_jax.store.checksums import sha256

LEDGER = ".jcseg-written"
_LOCK = ".jcseg-lock"
_FORMAT_VERSION = 2


class OutputFolder:
    def __init__(
        self,
        root: Path,
        *,
        overwrite: bool = False,
        advice: str = "Choose another output, or --set overwrite=true.",
    ) -> None:
        self.root, self._overwrite, self._advice = root, overwrite, advice
        self.checksums = defaultdict[str, set[str]](set)  # of all that each name has held
        self.notes: dict[str, Any] = {}
        self._seen: dict[Path, tuple[tuple[int, ...], str]] = {}
        self._lock = threading.Lock()
        self._read_ledger()
        for place in {root, *((root / name).parent for name in self.checksums)}:
            atomic.remove_stale_drafts(place)

    def checksum(self, path: Path) -> str | None:
        """None for what is missing, or no plain file or folder."""
        if path.is_symlink() or not path.is_file():
            return sha256(path) if path.is_dir() and not path.is_symlink() else None
        status = path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns
        if path not in self._seen or self._seen[path][0] != stamp:
            self._seen[path] = stamp, sha256(path)
        return self._seen[path][1]

    def is_ours(self, path: Path) -> bool:
        """Whether we wrote this file, and it is as we left it."""
        known = self.checksums.get(self._name(path))
        return known is not None and self.checksum(path) in known

    def may_write(self, path: Path) -> bool:
        return self._overwrite or not os.path.lexists(path) or self.is_ours(path)

    def refuse_others(self, paths: Iterable[Path]) -> None:
        """Raises unless all of the paths may be written."""
        if others := [path for path in paths if not self.may_write(path)]:
            raise InputError(
                f"{self.root}: already has files that jcseg did not write, or that were changed "
                f"since, and they would be lost: {abridged(map(self._name, others))}. "
                + self._advice
            )

    def write(self, path: Path, content: bytes) -> None:
        with atomic.drafting(path) as draft:
            atomic.write_bytes(draft, content)
            self.move_in(draft, path)

    def move_in(self, draft: Path, path: Path) -> str:
        """Returns the file's checksum."""
        self.refuse_others([path])
        name, checksum = self._name(path), sha256(draft)
        if checksum not in self.checksums[name]:
            self._append({"file": name, "sha256": checksum}, path)
            self.checksums[name].add(checksum)
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.move(draft, path)
        self._seen.pop(path, None)
        return checksum

    def note(self, key: str, value: Any) -> None:
        """Keeps a JSON value in the ledger. None stands for no note."""
        if self.notes.get(key) != value:
            self._append({"note": key, "value": value}, self.root / LEDGER)
            self.notes[key] = value

    def remove_ours(self, paths: Iterable[Path]) -> list[Path]:
        """Deletes those that are ours, and returns the others that exist."""
        ours = {path: self.is_ours(path) for path in paths if os.path.lexists(path)}
        for path in filter(ours.get, ours):
            atomic.remove(path)
        return [path for path, removed in ours.items() if not removed]

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            if {path.name for path in self.root.iterdir()} <= {LEDGER, _LOCK}:
                for name in (LEDGER, _LOCK):
                    (self.root / name).unlink(missing_ok=True)
                self.root.rmdir()

    def _name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def _append(self, entry: dict[str, Any], blamed: Path) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        with self._lock, atomic.blaming(blamed), (self.root / LEDGER).open("ab") as ledger:
            # The line end comes first, in case a full disk cut the last line short.
            ledger.write(b"\n" + json.dumps({"format_version": _FORMAT_VERSION} | entry).encode())

    def _read_ledger(self) -> None:
        """A line that cannot be read only makes us more careful."""
        path = self.root / LEDGER
        for line in path.read_bytes().splitlines() if path.is_file() else ():
            with suppress(ValueError, KeyError, TypeError):
                if "note" in (entry := json.loads(line)):
                    self.notes[entry["note"]] = entry["value"]
                elif not (name := Path(entry["file"])).anchor and ".." not in name.parts:
                    self.checksums[entry["file"]].add(entry["sha256"])


@contextmanager
def exclusively(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Refuses or awaits another job that writes to the folder, where the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / _LOCK, timeout=0))
        except Timeout:
            busy = f"{folder}: another job is writing there."
            if not wait:
                raise InputError(f"{busy} Wait for it, or choose another output.") from None
            log.warning(f"{busy} Waiting for it to end.")
            stack.enter_context(FileLock(folder / _LOCK))
        except NotImplementedError:
            pass
        yield


def remove_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
