"""A folder of results, in which we replace only what we wrote and nobody has changed since.

The folder's hidden ledger has a line with the name and SHA-256 of each file that we wrote. A line
is appended before its file takes its place, so neither a kill nor a second job disowns a file.
"""

import hashlib
import json
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jcseg_jax.errors import InputError, abridged
from jcseg_jax.store.atomic import blaming, draft_beside, patiently, replacing
from jcseg_jax.store.checksums import sha256

LEDGER = ".jcseg-written"
_LOCK = ".jcseg-lock"
_FORMAT_VERSION = 1


class OutputFolder:
    def __init__(
        self,
        root: Path,
        *,
        overwrite: bool = False,
        advice: str = "Choose another output, or --set overwrite=true.",
        is_unlisted_ours: Callable[[Path], bool] = lambda path: False,
    ) -> None:
        """`is_unlisted_ours` knows the unchanged files of releases that kept no ledger."""
        self.root, self._overwrite, self._advice = root, overwrite, advice
        self._is_unlisted_ours = is_unlisted_ours
        self._hashes, self._lock = _read_ledger(root / LEDGER), threading.Lock()
        self._approved: dict[Path, tuple[int, int]] = {}

    def is_ours(self, path: Path) -> bool:
        """Whether we wrote this file, and it is as we left it."""
        if path.is_symlink() or not path.is_file():
            return False
        status = path.stat()
        stamp = status.st_size, status.st_mtime_ns
        if self._approved.get(path) != stamp:
            hashes = self._hashes.get(self._name(path))
            if not (sha256(path) in hashes if hashes else self._is_unlisted_ours(path)):
                return False
            self._approved[path] = stamp
        return True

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

    def write(self, path: Path, content: bytes, *, durable: bool = True) -> None:
        self.refuse_others([path])
        self._enter(path, hashlib.sha256(content).hexdigest())
        with replacing(path, durable=durable) as file:
            file.write(content)

    def move_in(self, draft: Path, path: Path) -> None:
        self.refuse_others([path])
        self._enter(path, sha256(draft))
        path.parent.mkdir(parents=True, exist_ok=True)
        patiently(lambda: draft.replace(path))

    @contextmanager
    def drafting(self, path: Path) -> Iterator[Path]:
        """For a library that writes to a path. The draft is moved in if the block succeeds."""
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = draft_beside(path)
        try:
            with blaming(path, draft):
                yield draft
            self.move_in(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def remove_ours(self, paths: Iterable[Path]) -> list[Path]:
        """Deletes those that are ours, and returns the others that exist."""
        ours = {path: self.is_ours(path) for path in paths if os.path.lexists(path)}
        for path in filter(ours.get, ours):
            path.unlink()
        return [path for path, removed in ours.items() if not removed]

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            if {path.name for path in self.root.iterdir()} <= {LEDGER, _LOCK}:
                for name in (LEDGER, _LOCK):
                    (self.root / name).unlink(missing_ok=True)
                self.root.rmdir()

    def _name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def _enter(self, path: Path, hashed: str) -> None:
        name = self._name(path)
        entry = {"format_version": _FORMAT_VERSION, "file": name, "sha256": hashed}
        with self._lock:
            if hashed in self._hashes[name]:
                return
            self.root.mkdir(parents=True, exist_ok=True)
            # The line end comes first, in case a full disk cut the last line short.
            with blaming(path), (self.root / LEDGER).open("ab") as ledger:
                ledger.write(b"\n" + json.dumps(entry).encode())
            self._hashes[name].add(hashed)


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Refuses a folder that another job is writing to, where the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / _LOCK, timeout=0))
        except Timeout:
            raise InputError(
                f"{folder}: another job is writing there. Wait for it, or choose another output."
            ) from None
        except NotImplementedError:
            pass
        yield


def _read_ledger(path: Path) -> dict[str, set[str]]:
    """A line that cannot be read only makes us more careful."""
    hashes = defaultdict(set)
    for line in path.read_bytes().splitlines() if path.is_file() else ():
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            hashes[entry["file"]].add(entry["sha256"])
    return hashes
