import numpy as np
import pytest

from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.features.stores import MemoryStore
from jcseg_jax.store.cache import Cache


def maps_of(seed, side=32):
    random = np.random.default_rng(seed)
    codes = [random.integers(256, size=(side // s + 1,) * 2 + (2,), dtype="B") for s in STRIDES]
    return FeatureMaps(tuple(codes), random.random((2, 10), np.float32), random.random((3, 3, 1)))


def never():
    pytest.fail("What was kept is computed again.")


def fetched(folder, key, compute):
    return FeatureMaps.from_arrays(Cache(folder).fetch("maps", key, lambda: compute().arrays()))


def test_maps_on_disk_come_back_as_they_were_put_or_computed(tmp_path):
    cache = Cache(tmp_path)
    assert not cache.has("maps", "put")
    cache.put("maps", "put", maps_of(0).arrays())
    np.testing.assert_equal(fetched(tmp_path, "computed", lambda: maps_of(1)), maps_of(1))
    for seed, key in enumerate(["put", "computed"]):
        assert Cache(tmp_path).has("maps", key)
        maps = fetched(tmp_path, key, never)
        np.testing.assert_equal(maps, maps_of(seed))
        assert (maps.codes[0].dtype, maps.ranges.dtype) == (np.uint8, np.float32)


def test_damaged_maps_are_computed_and_kept_again(tmp_path):
    fetched(tmp_path, "key", lambda: maps_of(0))
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes()[:500])
    np.testing.assert_equal(fetched(tmp_path, "key", lambda: maps_of(1)), maps_of(1))
    np.testing.assert_equal(fetched(tmp_path, "key", never), maps_of(1))


@pytest.mark.parametrize(("spare", "kept"), [(0, [1, 2]), (-1, [1])])
def test_memory_keeps_the_first_that_fit_and_serves_the_rest(spare, kept):
    values = [maps_of(0, side=128), maps_of(1), maps_of(2), maps_of(3)]
    size = sum(array.nbytes for array in values[1].arrays().values())
    store = MemoryStore(2 * size + spare)
    for key, value in enumerate(values):
        assert store.fetch(key, lambda value=value: value) is value
    assert [key for key, value in enumerate(values) if store.fetch(key, tuple) is value] == kept
