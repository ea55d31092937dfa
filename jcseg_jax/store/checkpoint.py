"""Named arrays in an Orbax checkpoint, with a JSON manifest that says which one is current.

    folder/manifest.json     what the caller stores, and the name of the arrays' folder
    folder/arrays-<id>/      the Orbax checkpoint

The manifest is replaced atomically, once the arrays have been read back, so a kill or a full disk
leaves the previous save whole. Arrays go in and come out as NumPy, so a checkpoint loads on any
device layout.
"""

import json
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

from filelock import FileLock

from jcseg_jax.errors import InputError
from jcseg_jax.store import orbax_folder
from jcseg_jax.store.atomic import blaming, move, patiently, remove_stale_drafts, write_json
from jcseg_jax.store.cache import Arrays, mark_used
from jcseg_jax.store.checksums import digest

Content = tuple[dict[str, Any], Arrays]  # a manifest and its arrays
_MANIFEST, _STAGED = "manifest.json", ".staged.json"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}")


def exists(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def save(folder: Path, manifest: dict[str, Any], arrays: Arrays, *, overwrite: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if exists(folder) and not overwrite:
            raise InputError(
                f"{folder}: already holds a model. Choose another folder, or set overwrite=true."
            )
        manifest = described(manifest, arrays) | {"arrays": f"arrays-{uuid.uuid4().hex[:12]}"}
        try:
            with blaming(folder):
                _write_checked(folder, manifest, arrays)
            write_json(folder / _MANIFEST, manifest)
        finally:
            _remove_unused(folder)


def described(manifest: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The manifest as it would be read back, but without the name of the arrays' folder."""
    return dict(json.loads(json.dumps(manifest)), arrays=None, digest=_digest(arrays))


def stage(source: Path, folder: Path) -> None:
    """Moves a checkpoint into `folder`, where it is unused until `promote` makes it current."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest = read_manifest(source)
    shutil.move(source / manifest["arrays"], folder)
    write_json(folder / _STAGED, manifest)


def is_staged(folder: Path) -> bool:
    return (folder / _STAGED).exists()


def promote(folder: Path) -> None:
    move(folder / _STAGED, folder / _MANIFEST)


def tidy_up(folder: Path) -> None:
    """Deletes all but the current checkpoint."""
    if folder.is_dir():
        with FileLock(folder / ".lock"):
            (folder / _STAGED).unlink(missing_ok=True)
            _remove_unused(folder)


def read_manifest(folder: Path) -> dict[str, Any]:
    mark_used(folder / _MANIFEST)  # It may lie in the cache.
    try:
        manifest = json.loads(patiently((folder / _MANIFEST).read_bytes))
        if not isinstance(manifest, dict):
            raise ValueError("not a JSON object")
    except (OSError, ValueError) as error:
        raise _damaged(folder, error) from None
    return manifest


def checksum(folder: Path) -> str:
    """Is the same for two saves of the same content."""
    return digest(read_manifest(folder) | {"arrays": None})


def read_arrays(folder: Path, manifest: dict[str, Any]) -> Arrays:
    try:
        return _read_checked(folder, manifest)
    except Exception as error:  # Orbax and TensorStore raise many types for a damaged folder.
        if isinstance(error, OSError) and error.errno in orbax_folder.NO_ROOM:
            raise  # The temporary folder is at fault, and the checkpoint may be whole.
        if _current_arrays(folder) not in (None, manifest.get("arrays")):
            raise InputError(f"{folder}: was replaced while it was read. Load it again.") from None
        raise _damaged(folder, error) from None


def _write_checked(folder: Path, manifest: dict[str, Any], arrays: Arrays) -> None:
    try:
        orbax_folder.write(folder / manifest["arrays"], arrays)
        _read_checked(folder, manifest)
    except OSError:
        raise
    except Exception as error:  # TensorStore reports even a full disk as a ValueError.
        raise OSError(f"could not be written and read back ({str(error)[:300]})") from error


def _read_checked(folder: Path, manifest: dict[str, Any]) -> Arrays:
    if not _ARRAYS.fullmatch(manifest["arrays"]):
        raise ValueError("the manifest names no arrays")
    arrays = orbax_folder.read(folder / manifest["arrays"])
    if _digest(arrays) != manifest["digest"]:
        raise ValueError("the arrays do not match their checksum")
    return arrays


def _digest(arrays: Arrays) -> str:
    return digest(*(part for name in sorted(arrays) for part in (name, arrays[name])))


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"{folder}: is damaged or incomplete ({str(error)[:200]}). Copy the whole folder again."
    )


def _current_arrays(folder: Path) -> str | None:
    try:
        return read_manifest(folder).get("arrays")
    except InputError:
        return None


def _remove_unused(folder: Path) -> None:
    remove_stale_drafts(folder)
    current = _current_arrays(folder)
    if current is None and exists(folder):
        return  # Any of them may be the one that the damaged manifest named.
    for entry in folder.iterdir():
        if _ARRAYS.match(entry.name) and entry.name != current:
            shutil.rmtree(entry, ignore_errors=True)
