"""Writes that either finish or leave the previous file as it was.

The `atomic_save` of boltons refuses a second writer, and leaves its draft on a full disk.
"""

import json
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from filelock import FileLock

Result = TypeVar("Result")
_DRAFT_NAME = re.compile(r"\.[0-9a-f]{32}\.(?:part|lock)")
_PAUSES_SECONDS = tuple(0.01 * 2**attempt for attempt in range(9))


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` when the block ends without an error.

    `durable` waits for the disk, so that a power cut is safe too.
    """
    with drafting(path) as draft:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        move(draft, path)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A draft beside `path`, which is named in its place in any error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft_in(path.parent) as draft, blaming(path, draft):
        yield draft


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A hidden name, whose file or folder is deleted unless the block moves it away.

    A lock tells `remove_stale_drafts` that its writer lives. The system frees it after a kill.
    """
    draft = folder / f".{uuid.uuid4().hex}.part"
    with ExitStack() as stack:
        stack.callback(_remove_draft, draft)
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(draft.with_suffix(".lock")))
        yield draft


def remove_stale_drafts(folder: Path) -> None:
    """Deletes what killed processes left, unless we cannot tell, as with another user's files."""
    with suppress(OSError):
        for name in filter(_DRAFT_NAME.fullmatch, os.listdir(folder)):
            lock = FileLock((folder / name).with_suffix(".lock"), timeout=0)
            with suppress(OSError, NotImplementedError), lock:
                _remove_draft(folder / name)


def _remove_draft(draft: Path) -> None:
    shutil.rmtree(draft.with_suffix(".part"), ignore_errors=True)
    for suffix in (".part", ".lock"):
        with suppress(OSError):
            draft.with_suffix(suffix).unlink()


def move(draft: Path, path: Path) -> None:
    if draft.is_dir() and os.path.lexists(path):  # A folder cannot take another's place.
        remove(path)
    patiently(lambda: draft.replace(path))


def remove(path: Path) -> None:
    """A folder first becomes a draft, so that no half of it stays under its name."""
    if path.is_symlink() or not path.is_dir():
        return patiently(path.unlink)
    with draft_in(path.parent) as draft:
        patiently(lambda: path.replace(draft))


@contextmanager
def blaming(path: Path, draft: Path | None = None) -> Iterator[None]:
    """Names `path` in an error that names its draft or, as that of a full disk does, no file."""
    try:
        yield
    except OSError as error:
        if error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def scratch_file(folder: Path) -> Iterator[IO[bytes]]:
    """A file that vanishes with the block, or the process. The temporary folder may be memory."""
    folder.mkdir(parents=True, exist_ok=True)
    with blaming(folder), tempfile.TemporaryFile(dir=folder) as file:
        yield file


def patiently(action: Callable[[], Result]) -> Result:
    """Tries for five seconds: Windows refuses to replace an open file, and to open it meanwhile."""
    for pause in _PAUSES_SECONDS:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json_bytes(content))


def json_bytes(content: Any) -> bytes:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return text.encode("utf-8", "backslashreplace")
