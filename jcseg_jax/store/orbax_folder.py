"""Writes and reads an Orbax checkpoint under any path.

Orbax takes a path for a glob pattern and for a URL, and TensorStore wants it in UTF-8. So they
only get to see plain paths, and any other checkpoint is copied through a temporary folder.
"""

import errno
import json
import logging
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.store.atomic import replacing, scratch_file
from jcseg_jax.store.cache import Arrays

_PLAIN_NAME = re.compile(
    r"[\w .,()+@~'&=-]+(?<!\.__lock)", 0 if sys.getfilesystemencoding() == "utf-8" else re.ASCII
)
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write(folder: Path, arrays: Arrays) -> None:
    folder = Path(os.path.realpath(folder))
    _require_room(folder.parent, arrays)
    if _is_plain(folder):
        _save(folder, arrays)
        return
    with _plain_folder() as plain:
        _require_room(plain.parent, arrays)
        _save(plain, arrays)
        _copy(plain, folder, durable=True)


def read(folder: Path) -> Arrays:
    folder = Path(os.path.realpath(folder))
    indexed = (folder / "manifest.ocdbt").exists()
    if indexed and _is_plain(folder):
        return _restore(folder)
    with _plain_folder() as plain:
        _copy(folder, plain, durable=False)
        if not indexed:
            # Given a path with brackets, Orbax leaves the arrays in their writer's own database.
            for database in folder.glob("ocdbt.process_*"):
                _copy(database, plain, durable=False)
        return _restore(plain)


def _require_room(folder: Path, arrays: Arrays) -> None:
    """Asks the system first, as TensorStore answers a full disk with a traceback for each array."""
    if not hasattr(os, "posix_fallocate"):
        return
    size = sum(array.nbytes + 2048 for array in arrays.values()) + 65536  # with the metadata
    with scratch_file(folder) as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno in NO_ROOM:  # Some file systems cannot be asked.
                raise


def _is_plain(path: Path) -> bool:
    return all(_PLAIN_NAME.fullmatch(name) for name in path.parts[1:])


@contextmanager
def _plain_folder() -> Iterator[Path]:
    """A folder that does not exist yet. The user's temporary folder may itself not be plain."""
    places = (tempfile.gettempdir(), "/tmp", os.path.expandvars("%SystemRoot%/Temp"))
    usable = (place for place in places if os.access(place, os.W_OK))
    parent = next((place for place in usable if _is_plain(Path(place).resolve())), None)
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch).resolve() / "arrays"


def _copy(source: Path, target: Path, *, durable: bool) -> None:
    for path in source.iterdir():
        if path.is_dir():
            _copy(path, target / path.name, durable=durable)
        else:
            with path.open("rb") as old, replacing(target / path.name, durable=durable) as new:
                shutil.copyfileobj(old, new)


def _save(folder: Path, arrays: Arrays) -> None:
    try:
        _call_orbax(lambda checkpointer: checkpointer.save(folder, arrays))
    except Exception:
        # Orbax gives no handle on the other writes. One that ends while Python exits aborts it.
        time.sleep(1)
        raise
    # Orbax notes the full path here, which a model that is passed on should not give away.
    for marker in folder.glob("commit_success.txt"):
        os.truncate(marker, 0)


def _restore(folder: Path) -> Arrays:
    with suppress(Exception):  # Orbax knows other layouts, and says what is damaged.
        return _read_directly(folder)
    arrays = _call_orbax(lambda checkpointer: checkpointer.restore(folder))
    return {name: np.asarray(array) for name, array in arrays.items()}


def _read_directly(folder: Path) -> Arrays:
    """Through the store that Orbax writes with, which is imported in a fraction of its time."""
    import tensorstore

    facts, context = json.loads((folder / "_METADATA").read_bytes()), tensorstore.Context()
    names = [leaf["key_metadata"][0]["key"] for leaf in facts["tree_metadata"].values()]
    database = {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder.as_posix()}/"}}
    store = tensorstore.KvStore.open(database, context=context).result()
    spec = {"driver": "zarr3" if facts.get("use_zarr3") else "zarr"}
    opened = [tensorstore.open(spec, kvstore=store / f"{name}/", read=True) for name in names]
    reads = [array.result().read() for array in opened]
    return {name: np.asarray(read.result()) for name, read in zip(names, reads, strict=True)}


def _call_orbax(action: Callable[[Any], Any]) -> Any:
    """Keeps it away from the other hosts, and from the caller's logging and event loop."""
    import absl.logging  # noqa: F401  It makes its logger, which must be of its own class.

    def act() -> Any:
        import jax  # The painter reads manifests before it has JAX.
        import orbax.checkpoint as ocp  # A second to import, and most commands never get here.

        host = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(
            primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"host{host}"
        )
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        return action(ocp.Checkpointer(handler, multiprocessing_options=alone))

    def is_foreign(record: logging.LogRecord) -> bool:
        return "orbax" not in Path(record.pathname).parts

    # absl configures a root logger that has no handler, after which `basicConfig` does nothing.
    logging.root.addHandler(stand_in := logging.NullHandler())
    logging.getLogger("absl").addFilter(is_foreign)
    try:
        with ThreadPoolExecutor(1) as pool:  # Orbax unsets the event loop of its thread.
            return pool.submit(act).result()
    finally:
        logging.getLogger("absl").removeFilter(is_foreign)
        logging.root.removeHandler(stand_in)
