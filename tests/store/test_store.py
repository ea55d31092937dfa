import errno
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jcseg_jax import InputError
from jcseg_jax.store import checkpoint
from jcseg_jax.store.cache import Cache
from jcseg_jax.store.checksums import digest

OLD = {"x": np.arange(1000.0)}


def restored(folder):
    return checkpoint.read_arrays(folder, checkpoint.read_manifest(folder))["x"].tolist()


def test_keys_tell_shapes_types_and_boundaries_apart():
    zeros = np.zeros(4, np.int32)
    inputs = [(zeros,), (zeros.reshape(2, 2),), (zeros.view(np.float32),), (1, 23), (12, 3)]
    assert len({digest(*parts) for parts in inputs}) == len(inputs)


def test_no_damage_to_an_entry_gives_wrong_arrays(tmp_path):
    cache, arrays = Cache(tmp_path), {"a": np.arange(3), "b": np.ones(2)}
    cache.put("kind", "key", arrays)
    path = cache.path("kind", "key")
    np.testing.assert_equal(cache.get("kind", "key"), arrays)
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            found = cache.get("kind", "key")
            assert found is None or {k: v.tolist() for k, v in found.items()} == {
                "a": [0, 1, 2],
                "b": [1, 1],
            }


def test_writers_can_share_an_entry(tmp_path):
    def write_and_read(_):
        Cache(tmp_path).put("kind", "key", OLD)
        return Cache(tmp_path).get("kind", "key")["x"].sum()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(100))) == {OLD["x"].sum()}


def test_a_full_disk_or_a_kill_leaves_the_previous_save_whole(tmp_path, monkeypatch):
    checkpoint.save(tmp_path, {}, OLD, overwrite=False)
    with pytest.raises(InputError, match="already holds"):
        checkpoint.save(tmp_path, {}, {"x": np.ones(3)}, overwrite=False)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full)
        checkpoint.save(tmp_path, {}, {"x": np.ones(3)}, overwrite=True)
    assert restored(tmp_path) == OLD["x"].tolist()

    script = """if True:
        import os, pathlib, signal, sys, numpy
        from jcseg_jax.store import checkpoint
        checkpoint.write_json = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        checkpoint.save(pathlib.Path(sys.argv[1]), {}, {"x": numpy.ones(3)}, overwrite=True)
    """
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -signal.SIGKILL
    assert restored(tmp_path) == OLD["x"].tolist()
    checkpoint.save(tmp_path, {}, {"x": np.ones(3)}, overwrite=True)
    assert restored(tmp_path) == [1, 1, 1] and len(list(tmp_path.glob("arrays-*"))) == 1


def test_a_damaged_checkpoint_is_named(tmp_path):
    checkpoint.save(tmp_path, {}, OLD, overwrite=False)
    for path in tmp_path.glob("arrays-*/**/d/*"):
        path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        restored(tmp_path)
