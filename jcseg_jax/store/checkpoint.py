"""Named arrays in an Orbax checkpoint, with a JSON manifest that says which one is current.

    folder/manifest.json     what the caller stores, and the name of the arrays' folder
    folder/arrays-<id>/      the Orbax checkpoint

The manifest is replaced last and atomically, so a kill or a full disk leaves the previous save
whole. Arrays go in and come out as NumPy, so a checkpoint loads on any device layout.
"""

import json
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock

from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import patiently, write_json
from jcseg_jax.store.cache import Arrays, digest

_MANIFEST = "manifest.json"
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
        name = f"arrays-{uuid.uuid4().hex[:12]}"
        try:
            _checkpointer().save(folder.resolve() / name, arrays)
            write_json(folder / _MANIFEST, manifest | {"arrays": name, "digest": _digest(arrays)})
        except ValueError as error:  # How TensorStore reports a failed write.
            raise OSError(f"{folder}: could not be written: {str(error)[:300]}") from error
        finally:
            _remove_unused(folder)


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(patiently((folder / _MANIFEST).read_bytes))
        if not isinstance(manifest, dict):
            raise ValueError("not a JSON object")
    except (OSError, ValueError) as error:
        raise _damaged(folder, error) from None
    return manifest


def read_arrays(folder: Path, manifest: dict[str, Any]) -> Arrays:
    try:
        if not _ARRAYS.fullmatch(manifest["arrays"]):
            raise ValueError("the manifest names no arrays")
        arrays = _checkpointer().restore(folder.resolve() / manifest["arrays"])
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        if _digest(arrays) != manifest["digest"]:
            raise ValueError("the arrays do not match their checksum")
    except Exception as error:  # Orbax and TensorStore raise many types for a damaged folder.
        raise _damaged(folder, error) from None
    return arrays


def _digest(arrays: Arrays) -> str:
    return digest(*(part for name in sorted(arrays) for part in (name, arrays[name])))


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"{folder}: is damaged or incomplete ({str(error)[:200]}). Copy the whole folder again."
    )


def _remove_unused(folder: Path) -> None:
    try:
        current = read_manifest(folder).get("arrays") if exists(folder) else None
    except InputError:
        return
    for entry in folder.iterdir():
        if _ARRAYS.match(entry.name) and entry.name != current:
            shutil.rmtree(entry, ignore_errors=True)


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # A second to import, and most commands never get here.

    # Only this process takes part, so Orbax must not wait for the other hosts.
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"host{host}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
