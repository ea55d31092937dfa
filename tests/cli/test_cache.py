import shutil

import numpy as np

from jcseg_jax import Segmenter, train_model
from jcseg_jax.cli import main
from jcseg_jax.data.demo import scene
from jcseg_jax.store.eviction import inventory, open_cache
from tests.helpers import save
from tests.store.test_eviction import fill, left, name


def test_the_command_shows_and_clears_the_configured_cache(tmp_path, capsys):
    root = tmp_path / "cache [1]"
    config = save(tmp_path / "c.yaml", "output: o\ndata: {}\ncache: cache [1]\ncache_gb: 3")
    fill(root, 3)
    assert main(["cache", "--config", str(config)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert str(root) in shown and "kind0 20.5 kB kind1 10.3 kB" in shown and "3.0 GB" in shown
    with open_cache(root, 1) as cache:
        cache.get(*name(1))
        assert main(["cache", "--clear", "--set", f"cache={root}"]) == 0
    assert left(root) == [1] and "Running jobs: 1" in capsys.readouterr().out


def test_the_command_makes_no_cache_where_there_is_none(tmp_path, capsys):
    assert main(["cache", "--clear", "--set", f"cache={tmp_path / 'none'}"]) == 0
    assert "Holds 0 B" in capsys.readouterr().out and not list(tmp_path.iterdir())


def test_training_in_brackets_with_a_small_cache_gives_the_same_model(demo, tmp_path):
    config, _, model = demo
    folder = tmp_path / "proj [v2]"
    cache = shutil.copytree(config["cache"], folder / "cache")
    assert sum(item.size for item in inventory(cache)) > 100_000
    changes = {"output": folder / "run", "cache": cache, "cache_gb": 1e-4, "save_scores": False}
    train_model(config | changes)
    assert sum(item.size for item in inventory(cache)) <= 100_000
    image, _ = scene(1, 0)
    np.testing.assert_equal(Segmenter.load(folder / "run").predict(image), model.predict(image))


def test_only_training_needs_a_home(tmp_path, monkeypatch, capsys):
    def homeless(name):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr("platformdirs.user_cache_path", homeless)
    config = save(tmp_path / "c.yaml", "{output: run, data: {format: demo, scenes: 3}}")
    assert main(["check", "--config", str(config)]) == main(["cache"]) == 0
    assert main(["train", "--config", str(config)]) == 2
    assert "Set `cache`" in capsys.readouterr().err
