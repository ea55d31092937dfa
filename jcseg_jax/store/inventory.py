"""Finds what is ours in a cache folder, which may hold other files too.

    KIND/ab/<digest>.npz      an entry
    finetuning/<digest>/      a checkpoint
    compiled/<name>-cache     compiled code
    siftflow/<hash>/          an unpacked archive
    KIND/<name>               a download, if its receipt lies beside it
    KIND/.../.<id>.part       a draft of any of these

Links are never followed.
"""

import os
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.runtime import compiled_entries
from jcseg_jax.store.atomic import DRAFT_NAME, draft_beside
from jcseg_jax.store.cache import member_names
from jcseg_jax.store.usage import SECOND, last_use

_SHARD = re.compile(r"[0-9a-f]{2}")
_ENTRY = re.compile(r"[0-9a-f]{40}\.npz")
_CHECKPOINT = re.compile(r"[0-9a-f]{40}")
_IN_CHECKPOINT = re.compile(rf"manifest\.json|\.lock|arrays-[0-9a-f]{{12}}.*|{DRAFT_NAME.pattern}")
_UNPACKED = re.compile(r"[0-9a-f]{20}")
_RECEIPT = re.compile(r"\.(.+)\.jcseg-download")
# A draft's writer need not be a job, so only time shows that it has gone.
_DRAFT_LIFE = 3600 * SECOND


class Item(NamedTuple):
    """What is kept or deleted as one."""

    path: Path
    kind: str
    size: int
    used: int  # nanoseconds


def receipt_of(download: Path) -> Path:
    """An empty file that says that we fetched `download`, and the user did not put it there."""
    return download.with_name(f".{download.name}.jcseg-download")


def inventory(root: Path) -> list[Item]:
    items = []
    for kind in filter(_is_folder, _listing(root)):
        for path in _ours(kind):
            with suppress(OSError):  # Another job may just have deleted it.
                items.append(_measure(Path(path), kind.name))
    return items


def remove(item: Item) -> bool:
    """Whether it is gone. It stays if it was used meanwhile, is open on Windows, or is not ours."""
    try:
        if _measure(item.path, item.kind).used > item.used:
            return False
        if item.path.is_dir():
            # Half a folder must not pass for a whole one.
            shutil.rmtree(item.path.rename(draft_beside(item.path)))
        elif _ENTRY.fullmatch(item.path.name) and _is_foreign(item.path):
            return False
        else:
            item.path.unlink()
            receipt_of(item.path).unlink(missing_ok=True)
    except OSError:
        return not os.path.exists(item.path)
    return True


def _ours(kind: os.DirEntry[str]) -> Iterator[os.DirEntry[str]]:
    children = _listing(kind)
    names = {child.name for child in children}
    downloads = {receipt[1] for receipt in map(_RECEIPT.fullmatch, names) if receipt}
    for child in children:
        name = child.name
        if DRAFT_NAME.fullmatch(name):
            yield child
        elif not _is_folder(child):
            compiled = kind.name == "compiled" and compiled_entries.ENTRY_NAME.fullmatch(name)
            if compiled or name in downloads:
                yield child
        elif _SHARD.fullmatch(name):
            yield from (file for file in _listing(child) if _belongs_in_shard(file, name))
        elif kind.name == "siftflow" and _UNPACKED.fullmatch(name):
            if f"{name}.lock" in names:
                yield child
        elif kind.name == "finetuning" and _is_checkpoint(child):
            yield child


def _belongs_in_shard(file: os.DirEntry[str], shard: str) -> bool:
    entry = file.name.startswith(shard) and _ENTRY.fullmatch(file.name)
    return bool(entry or DRAFT_NAME.fullmatch(file.name)) and not _is_folder(file)


def _is_checkpoint(folder: os.DirEntry[str]) -> bool:
    names = [child.name for child in _listing(folder)]
    has_arrays = any(name.startswith("arrays-") for name in names)
    only_ours = all(map(_IN_CHECKPOINT.fullmatch, names))
    return bool(_CHECKPOINT.fullmatch(folder.name)) and has_arrays and only_ours


def _is_foreign(path: Path) -> bool:
    """Whether this is another program's archive, named like an entry. A damaged one is not."""
    try:
        with zipfile.ZipFile(path) as archive:
            return member_names(archive) is None
    except OSError:
        raise
    except Exception:
        return False


def _measure(path: Path, kind: str) -> Item:
    if path.is_dir():
        # Listing a folder changes its own access time, so only its files tell.
        files = [Path(top, name).lstat() for top, _, names in os.walk(path) for name in names]
    else:
        files = [path.lstat()]
    used = max(map(last_use, files)) if files else path.stat().st_mtime_ns
    if DRAFT_NAME.fullmatch(path.name):
        used += _DRAFT_LIFE
    return Item(path, kind, sum(file.st_size for file in files), used)


def _listing(folder: Path | os.DirEntry[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as children:
            return [child for child in children if not child.is_symlink()]
    except OSError:
        return []


def _is_folder(entry: os.DirEntry[str]) -> bool:
    return entry.is_dir(follow_symlinks=False)
