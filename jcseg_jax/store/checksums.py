"""Checksums of files and values. Saved models hold them, so they must never change."""

import hashlib
from pathlib import Path

import numpy as np


def sha256(path: Path) -> str:
    """Of a file, or of the names and contents of a folder's files."""
    if path.is_dir():
        return digest(*((entry.name, sha256(entry)) for entry in sorted(path.iterdir())))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*parts: object) -> str:
    """Of arrays, and of values whose `repr` says all about them."""
    state = hashlib.sha256(b"\1")
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).view(np.uint8).data)
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()[:40]
