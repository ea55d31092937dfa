"""Repairs JAX's compilation cache, which writes in place and never rewrites an entry."""

import json
import re
from contextlib import suppress
from pathlib import Path

ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-cache")
CHECKED = ".jcseg-checked.json"


def remove_damaged(folder: Path) -> None:
    """Deletes the entries that a kill or a full disk cut short, so that JAX writes them again.

    Only new and changed entries are read, which is quick and leaves the others' time of last use.
    """
    checked, whole = _read_checked(folder), {}
    with suppress(OSError):
        for path in folder.iterdir():
            if not ENTRY_NAME.fullmatch(path.name):
                continue
            with suppress(OSError):
                status = path.stat()
                stamp = [status.st_size, status.st_mtime_ns]
                if checked.get(path.name) == stamp or _is_whole(path.read_bytes()):
                    whole[path.name] = stamp
                else:
                    path.unlink()
        if whole != checked:
            # If this write is cut short too, everything is merely checked again.
            (folder / CHECKED).write_text(json.dumps(whole))


def _read_checked(folder: Path) -> dict[str, list[int]]:
    try:
        return dict(json.loads((folder / CHECKED).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _is_whole(entry: bytes) -> bool:
    try:
        # Private, but only JAX knows which of three compressors it uses.
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry))
    except ImportError:
        return True
    except Exception:  # Each compressor has its own error.
        return False
