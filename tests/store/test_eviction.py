import os
import subprocess
import sys
import time

import numpy as np
import pytest

from jcseg_jax.data.formats.siftflow import find_root
from jcseg_jax.store import checkpoint
from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.cache import Cache
from jcseg_jax.store.checksums import digest
from jcseg_jax.store.eviction import inventory, job_starts, open_cache, receipt_of, remove, trim
from tests.helpers import ROOT, save
from tests.store.test_siftflow_content import archive

ARRAYS = {"x": np.zeros(10_000, np.uint8)}
SIZE = 10_500  # a little more than an entry's
DAY = 86_400


def age(path, days):
    for file in (path, *path.rglob("*")):
        os.utime(file, (time.time() - days * DAY,) * 2)


def fill(root, count):
    """Entries 0, 1, ... of two kinds, the first the oldest."""
    for index in range(count):
        Cache(root).put(*name(index), ARRAYS)
        age(Cache(root).path(*name(index)), count - index)


def name(index):
    return f"kind{index % 2}", digest(index)


def left(root):
    """Asked of another folder, since asking for a path counts as using it."""
    names, other = {path.name for path in root.rglob("*.npz")}, Cache(root / "other")
    return [index for index in range(20) if other.path(*name(index)).name in names]


def files(root):
    return {path for path in root.rglob("*") if path.is_file()}


def test_what_was_used_longest_ago_goes_first(tmp_path):
    fill(tmp_path, 6)
    written = Cache(tmp_path).path(*name(0)).stat().st_mtime_ns
    Cache(tmp_path).get(*name(2))
    assert trim(tmp_path, 6 * SIZE) == []
    trim(tmp_path, 3 * SIZE)
    assert left(tmp_path) == [0, 2, 5]
    assert Cache(tmp_path).path(*name(0)).stat().st_mtime_ns == written


def test_a_job_trims_as_it_writes_but_keeps_its_own_until_it_ends(tmp_path, caplog):
    fill(tmp_path, 4)
    with open_cache(tmp_path, 2 * SIZE / 1e9) as cache:
        assert cache.get(*name(0)) and cache.path(*name(1)).exists()
        cache.put(*name(6), {"x": np.zeros(50_000_000, np.uint8)})
        for index in (4, 5):
            cache.put(*name(index), ARRAYS)
        assert left(tmp_path) == [0, 1, 4, 5, 6]
    assert left(tmp_path) == [4, 5] and "cache_gb" in caplog.messages[0]


@pytest.mark.parametrize(("limit_gb", "written"), [(2, 10_000_000), (0.001, 5_000_000)])
def test_the_cache_is_listed_once_for_many_writes(tmp_path, limit_gb, written):
    """An old entry that exceeds the limit goes at the next listing."""
    old, listed_at = Cache(tmp_path).path(*name(0)), []
    with open_cache(tmp_path, limit_gb) as cache:
        for count in range(1, 26):
            os.truncate(save(old, ""), int(limit_gb * 1e9) + 1)
            age(old, 1)
            cache.on_put(written)
            listed_at += [] if old.exists() else [count]
    assert listed_at == [10, 20]


def test_a_stopped_job_keeps_its_work(tmp_path):
    with pytest.raises(KeyboardInterrupt), open_cache(tmp_path, 0) as cache:
        cache.put(*name(0), ARRAYS)
        raise KeyboardInterrupt
    assert left(tmp_path) == [0] and not job_starts(tmp_path)


def test_another_process_is_protected_until_it_is_killed(tmp_path):
    fill(tmp_path, 3)
    script = f"""if True:
        import pathlib, sys
        from jcseg_jax.store.eviction import open_cache
        with open_cache(pathlib.Path(sys.argv[1]), 1) as cache:
            print(bool(cache.get(*{name(0)})), flush=True)
            sys.stdin.read()
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=ROOT, **pipes) as job:
        assert job.stdout.readline().strip() == b"True"
        trim(tmp_path, 0)
        assert left(tmp_path) == [0]
        job.kill()
    trim(tmp_path, 0)
    assert left(tmp_path) == []


def test_an_entry_used_after_the_listing_stays(tmp_path):
    fill(tmp_path, 1)
    (item,) = inventory(tmp_path)
    Cache(tmp_path).get(*name(0))
    assert not remove(item) and left(tmp_path) == [0]


def test_a_cache_without_locks_keeps_what_a_job_uses(tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise NotImplementedError

    fill(tmp_path, 2)
    monkeypatch.setattr("filelock.FileLock.acquire", unsupported)
    with open_cache(tmp_path, 0) as cache:
        assert cache.get(*name(0))
        trim(tmp_path, 0)
        assert left(tmp_path) == [0]
    assert left(tmp_path) == []


def test_checkpoints_and_unpacked_data_are_kept_while_used_and_go_whole(tmp_path):
    root, zipped = tmp_path / "cache [1]", save(tmp_path / "s.zip", archive({}))
    tuned, unpacked = root / "finetuning" / digest(0), find_root(zipped, root)
    checkpoint.save(tuned, {}, ARRAYS, overwrite=True)
    age(root, 2)
    before = files(tuned) | files(unpacked)
    with open_cache(root, 0):
        checkpoint.read_manifest(tuned)
        find_root(zipped, root)
        trim(root, 0)
        assert files(tuned) | files(unpacked) == before
    assert not tuned.exists() and not unpacked.exists()


def test_clearing_deletes_all_of_ours_and_nothing_else(tmp_path):
    root, key = tmp_path / "home", "ab" * 20
    theirs = ["notes.txt", "kind0/ab/mine.npz", f"kind0/cd/{key}.npz", "compiled/my-cache"]
    theirs += ["weights/vgg16-397923af.pth", f"finetuning/{key}/manifest.json", "b/a.part"]
    theirs += [f"siftflow/{key[:20]}/TestSet1.txt", "siftflow/Images/a.jpg"]
    for model in ("run/model", "finetuning/model", f"models/{key}"):
        theirs += [f"{model}/manifest.json", f"{model}/arrays-{key[:12]}/_METADATA"]
    theirs += [f"finetuning/{'c' * 40}/{name}" for name in ("notes.txt", f"arrays-{key[:12]}/a")]
    for path in theirs:
        save(root / path, "theirs")
    np.savez(save(root / "other" / "ab" / f"{key}.npz", ""), x=np.ones(2))
    fill(tmp_path / "elsewhere", 1)
    (root / "link").symlink_to(tmp_path / "elsewhere" / "kind0")
    kept = files(root)

    fill(root, 2)
    save(root / "kind0" / "ab" / f"{key}.npz", "damaged")
    save(root / "kind0" / "ab" / f".{key[:32]}.part", "abandoned")
    save(root / "compiled" / f"jit_f-{'0' * 64}-cache", "code")
    receipt_of(save(root / "weights" / "fetched.pth", "weights")).touch()
    age(root, 2)
    with replacing(root / "weights" / "being written"):
        trim(root, 0)
    kept.add(root / "weights" / "being written")
    assert files(root) == kept and left(tmp_path / "elsewhere") == [0]
