"""The start of a download, kept from one attempt or command to the next."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from jcseg_jax.store.atomic import draft_beside, write_json


@dataclass
class PartialFile:
    path: Path
    total: int | None = None
    version: str = ""
    resumable: bool = False

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def restart(self, total: int | None = None, version: str = "", resumable: bool = False) -> None:
        self.path.write_bytes(b"")
        self.total, self.version, self.resumable = total, version, resumable


@contextmanager
def partial_file(url: str, folder: Path) -> Iterator[PartialFile]:
    """What `folder` holds of `url`. Unless the block moves it away, it is kept if resumable."""
    folder.mkdir(parents=True, exist_ok=True)
    kept, facts = _kept_files(url, folder)
    part = PartialFile(draft_beside(kept))
    try:
        try:
            # Under a name of its own, no other process appends to it.
            kept.replace(part.path)
            part.total, part.version = json.loads(facts.read_bytes())
            part.resumable = True
        except (OSError, ValueError, TypeError):
            part.restart()
        yield part
    finally:
        with suppress(OSError):
            facts.unlink(missing_ok=True)
            if part.resumable and part.size:
                write_json(facts, [part.total, part.version])
                part.path.replace(kept)
        part.path.unlink(missing_ok=True)


def discard_partial(url: str, folder: Path) -> None:
    for path in _kept_files(url, folder):
        path.unlink(missing_ok=True)


def _kept_files(url: str, folder: Path) -> tuple[Path, Path]:
    """Named like drafts, so that the cache clears them away in time."""
    name = hashlib.sha256(url.encode()).hexdigest()
    return folder / f".{name[:32]}.part", folder / f".{name[32:]}.part"
