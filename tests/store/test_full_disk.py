"""Each kind of write, with the system itself refusing bytes beyond a size."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest

from jcseg_jax import Calibration
from jcseg_jax.data.formats.siftflow import find_root
from jcseg_jax.store import checkpoint
from jcseg_jax.store.atomic import write_bytes
from jcseg_jax.store.cache import Cache, digest
from jcseg_jax.store.download import download
from tests.helpers import save
from tests.store.test_siftflow_content import archive

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.usefixtures("capsys")  # Captured output must not go to a file.


@contextmanager
def full_beyond(size, folder):
    """Expects an error that names a place in `folder`."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(caught.value.filename).startswith(str(folder))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files if path.name != ".lock"}


def noise(seed):
    return np.random.default_rng(seed).random(2000)


WRITERS = {
    "file": lambda folder, x: write_bytes(folder / "report.html", x.tobytes()),
    "calibration": lambda folder, x: Calibration(-x, x).save(folder / "calibration.json"),
    "entry": lambda folder, x: Cache(folder).put("kind", digest(0), {"x": x}),
    "arrays": lambda folder, x: checkpoint.save(folder, {}, {"x": x}, overwrite=True),
    "manifest": lambda folder, x: checkpoint.save(
        folder, {"x": x.tolist()}, {"x": x[:2]}, overwrite=True
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_what_was_there_stays_and_nothing_is_added(tmp_path, kind):
    WRITERS[kind](tmp_path, noise(0))
    before = contents(tmp_path)
    for size in (0, 100, 5000):
        with full_beyond(size, tmp_path):
            WRITERS[kind](tmp_path, noise(1))
        assert contents(tmp_path) == before
    WRITERS[kind](tmp_path, noise(1))
    assert contents(tmp_path) != before


def test_a_checkpoint_that_is_copied_into_place(tmp_path, monkeypatch):
    folder, copy = tmp_path / "proj [v2]", shutil.copyfileobj
    WRITERS["arrays"](folder, noise(0))
    before = contents(folder)

    def copy_until_full(source, target):
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
        copy(source, target)

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with full_beyond(5000, folder):
        WRITERS["arrays"](folder, noise(1))
    with monkeypatch.context() as patch, full_beyond(limits[0], folder):
        patch.setattr(shutil, "copyfileobj", copy_until_full)
        WRITERS["arrays"](folder, noise(1))
    assert contents(folder) == before
    # The temporary folder is full, which is no reason to call the checkpoint damaged.
    with full_beyond(100, ""):
        checkpoint.read_arrays(folder, checkpoint.read_manifest(folder))


def test_a_download_is_not_tried_again(server, tmp_path):
    server.files["f"] = noise(0).tobytes()
    with full_beyond(5000, tmp_path / "f"):
        download(server.url + "f", tmp_path / "f")
    assert (contents(tmp_path), server.requests) == ({}, ["f"])


def test_an_archive_is_unpacked_whole_or_not_at_all(tmp_path):
    zipped, cache = save(tmp_path / "s.zip", archive({})), tmp_path / "cache"
    with full_beyond(100, cache):
        find_root(zipped, cache)
    assert contents(cache) == {}
    assert len(contents(find_root(zipped, cache))) == 5
