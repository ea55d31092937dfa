"""Keeps the cache within its limit, by deleting what was used longest ago.

A use is recorded in the file's access time, so there is no index to keep right. Each running job
holds a draft, whose time says when it began. The folder may hold the user's files too, so ours are
known by their places, and links are never followed.
"""

import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import draft_in, remove_stale_drafts
from jcseg_jax.store.cache import Cache, is_foreign, mark_used

GB = 10**9
_JOBS = ".jcseg-jobs"
# A name that only we would make, and the file or folder that it shows to be ours.
_SIGNS = {
    r"[^/]+/([0-9a-f]{2})/\1[0-9a-f]{38}\.npz": r"\g<0>",  # an entry
    r"compiled/[^/]+-[0-9a-f]{64}-cache": r"\g<0>",  # compiled code
    r"(finetuning/[0-9a-f]{40})/arrays-[0-9a-f]{12}.*": r"\1",  # a checkpoint
    r"(siftflow/[0-9a-f]{20})\.lock": r"\1",  # an unpacked archive
    r"([^/]+)/\.([^./][^/]*)\.jcseg-download": r"\1/\2",  # a download, by its receipt
}
_IN_CHECKPOINT = re.compile(r"manifest\.json$|arrays-[0-9a-f]{12}|\.")


class Item(NamedTuple):
    """What is kept or deleted as one."""

    path: Path
    kind: str
    size: int
    used: int  # nanoseconds


def receipt_of(download: Path) -> Path:
    """An empty file that says that we fetched `download`, and the user did not put it there."""
    return download.with_name(f".{download.name}.jcseg-download")


@contextmanager
def open_cache(root: Path, limit_gb: float) -> Iterator[Cache]:
    """The cache for one job. Until the block ends, no process deletes what the job has used.

    There is no trim at the start, when the job has yet to claim what it will need, nor after an
    error, when the next run will want to resume.
    """
    root.mkdir(parents=True, exist_ok=True)
    limit, began = limit_gb * GB, time.time_ns()
    written, counting = 0, threading.Lock()

    def count(size: int) -> None:
        nonlocal written
        with counting:
            written += size
            if written < max(limit / 20, 50e6):  # Trimming lists the whole cache.
                return
            written = 0
        trim(root, limit)

    with running_job(root) as is_protected:
        yield Cache(root, count if is_protected else None)
    removed = trim(root, limit) if is_protected else []
    if limit and any(item.used >= began for item in removed):
        log.warning(
            f"This job used more of the cache than cache_gb={limit_gb:g} keeps, so another like it "
            "will compute part of it again."
        )


@contextmanager
def running_job(root: Path) -> Iterator[bool]:
    """Protects all that is used from now on. False where the cache is missing or read-only."""
    with ExitStack() as stack:
        is_protected = False
        with suppress(OSError):
            (root / _JOBS).mkdir(exist_ok=True)
            (start := stack.enter_context(draft_in(root / _JOBS))).touch()
            mark_used(start)
            is_protected = True
        yield is_protected


def job_starts(root: Path) -> list[int]:
    """For each running job, a time in nanoseconds before all its uses."""
    remove_stale_drafts(root / _JOBS)
    jobs = (_measured(path, _JOBS) for path in (root / _JOBS).glob(".*.part"))
    # Some file systems round times down by two seconds.
    return [job.used - 2 * 10**9 for job in jobs if job]


def trim(root: Path, limit: float) -> list[Item]:
    """Deletes down to `limit` bytes, or as far as running jobs allow. Returns what was deleted."""
    for folder in _folders(root):
        remove_stale_drafts(folder)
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


def inventory(root: Path) -> list[Item]:
    paths = [path for folder in _folders(root) for path in _children(folder)]
    names = {path.relative_to(root).as_posix() for path in paths}
    ours = {
        match.expand(name)
        for sign, name in _SIGNS.items()
        for match in filter(None, map(re.compile(sign).fullmatch, names))
    }
    items = (_measured(root / name, name.partition("/")[0]) for name in sorted(ours & names))
    return [item for item in items if item]


def remove(item: Item) -> bool:
    """Whether it is gone. It stays if it was used meanwhile, is open on Windows, or is not ours."""
    with suppress(OSError):
        if (now := _measured(item.path, item.kind)) and now.used > item.used:
            return False
        if item.kind == "finetuning" and not all(map(_IN_CHECKPOINT.match, os.listdir(item.path))):
            return False
        if item.path.is_dir():
            with draft_in(item.path.parent) as doomed:
                item.path.rename(doomed)  # Half a folder must not pass for a whole one.
        elif not (item.path.suffix == ".npz" and is_foreign(item.path)):
            item.path.unlink()
            receipt_of(item.path).unlink(missing_ok=True)
    return not os.path.exists(item.path)


def _measured(path: Path, kind: str) -> Item | None:
    """None if another job has just deleted it."""
    # Listing a folder changes its own access time, so only its files tell.
    inside = [Path(top, name) for top, _, names in os.walk(path) for name in names]
    try:
        files = [file.lstat() for file in inside or [path]]
    except OSError:
        return None
    used = max(max(file.st_atime_ns, file.st_mtime_ns) for file in files)
    return Item(path, kind, sum(file.st_size for file in files), used)


def _folders(root: Path) -> list[Path]:
    """Those of the kinds, and in them those that are named by a digest."""
    kinds = _children(root)
    inner = (path for kind in kinds for path in _children(kind))
    return kinds + [path for path in inner if re.fullmatch("[0-9a-f]{2}|[0-9a-f]{40}", path.name)]


def _children(folder: Path) -> list[Path]:
    with suppress(OSError), os.scandir(folder) as children:
        return [Path(child) for child in children if not child.is_symlink()]
    return []
