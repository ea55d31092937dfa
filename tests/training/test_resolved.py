"""A run's `config.json` says what became of every setting that was left open."""

import json

import numpy as np
import pytest

from jcseg_jax import __version__, train_model
from jcseg_jax.config.files import load_config
from tests.helpers import demo_config

# Without a value, these are off, or are asked of each file anew.
UNRESOLVED = {
    "distributed",
    *(f"data.{key}" for key in ("root", "train", "test", "validation_fold", "folds", "encoding")),
    *(f"data.{key}" for key in ("class_field", "empty_slices")),
    *(f"features.{key}" for key in ("weights", "revision", "zoom", "crop")),
    *(f"calibration.{key}" for key in ("min_recall", "min_precision")),
    "svm.c",
}


def recorded(run):
    return json.loads((run / "config.json").read_text())


def open_keys(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from open_keys(value, f"{key}.")
        elif value is None:
            yield prefix + key


def test_a_run_records_the_version_and_what_it_chose(fused):
    config, run, model = fused
    saved = recorded(run)
    chosen = saved.pop("resolved")
    assert saved["version"] == __version__ and saved["model"] is None
    assert set(open_keys(saved)) - UNRESOLVED <= chosen.keys()
    assert (chosen["model"], chosen["pixels.head"], chosen["pixels.steps"]) == (
        "fused",
        "decoder",
        120,
    )
    assert chosen["calibration.search"] == "smooth" and chosen["pixels.views"] == 1
    assert chosen["calibration.objective"]["pixel_accuracy"] == 8
    assert list(chosen["data.classes"]) == model.classes
    again = load_config(run / "config.json").model_dump(exclude={"output", "cache"})
    assert again == load_config(config).model_dump(exclude={"output", "cache"})


def test_the_papers_start_and_grids_are_recorded(demo):
    chosen = recorded(demo[1])["resolved"]
    assert (chosen["calibration.a_start"], chosen["calibration.b_start"]) == (-7, 0)
    np.testing.assert_allclose(chosen["calibration.a_grid"], np.linspace(-12, -2, 10))
    np.testing.assert_allclose(chosen["calibration.b_grid"], np.linspace(-10, 10, 10))
    assert (chosen["calibration.memory_gb"], chosen["svm.rounds"]) == (4, 0)


@pytest.mark.slow
def test_the_rounds_from_tags_are_recorded_even_from_the_cache(tmp_path, caplog):
    caplog.set_level("INFO", "jcseg")
    for _ in range(2):
        train_model(demo_config(tmp_path, supervision="weak", overwrite=True))
        rounds = recorded(tmp_path / "run")["resolved"]["svm.rounds"]
        assert rounds > 0 and caplog.text.count(f"relabelled {rounds} times") == 1
