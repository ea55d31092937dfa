"""Windows' refusal to replace a file that is open, imitated."""

import errno
import os

import numpy as np
import pytest

from jcseg_jax.store import atomic
from jcseg_jax.store.cache import Cache


@pytest.fixture
def refuse(monkeypatch):
    monkeypatch.setattr(atomic, "_PAUSES_SECONDS", [0] * 9)
    replace = os.replace

    def start(times):
        refusals = iter(range(times))

        def as_on_windows(source, target):
            if next(refusals, None) is not None:
                raise PermissionError(errno.EACCES, "Access is denied", str(source))
            replace(source, target)

        monkeypatch.setattr(os, "replace", as_on_windows)

    return start


def test_a_write_waits_for_a_reader(tmp_path, refuse):
    atomic.write_bytes(tmp_path / "report", b"old")
    refuse(5)
    atomic.write_bytes(tmp_path / "report", b"new")
    assert (tmp_path / "report").read_text() == "new"


def test_a_file_that_stays_open_is_named_and_kept(tmp_path, refuse):
    atomic.write_bytes(tmp_path / "report", b"old")
    refuse(100)
    with pytest.raises(PermissionError) as caught:
        atomic.write_bytes(tmp_path / "report", b"new")
    assert caught.value.filename == str(tmp_path / "report")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_cache_entry_that_stays_open_stops_no_job(tmp_path, refuse):
    cache, arrays = Cache(tmp_path), {"x": np.arange(3)}
    cache.put("kind", "key", arrays)
    refuse(100)
    cache.put("kind", "key", arrays)
    np.testing.assert_equal(cache.get("kind", "key"), arrays)
    with pytest.raises(PermissionError):
        cache.put("kind", "new", arrays)
