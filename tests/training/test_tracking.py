"""What a callback hears, and runs' figures as rows."""

import json
import shutil

import numpy as np
import pytest

from jcseg_jax import InputError, calibrate, calibrate_batch, fit, read_metrics, train_model
from jcseg_jax.data.demo import scene
from jcseg_jax.runtime import progress
from jcseg_jax.runtime.threads import map_in_threads
from tests.helpers import fused_config, metrics_of, network_logits, save


def series(events, name):
    return {event.step: event.metrics[name] for event in events if name in event.metrics}


def test_calibrating_tells_its_losses_and_a_batch_its_rows():
    (logits, labels), events = network_logits(), []
    found = calibrate(logits, labels, max_sweeps=3, callback=events.append)
    assert series(events, "calibration/loss") == dict(enumerate(found.losses))
    assert ("read scores", 12, 12, {}) in events
    experiments = [{"objective": "mean_iou"}, {"objective": "class_accuracy"}]
    batch = calibrate_batch(logits, experiments, labels=labels, callback=events.append)
    assert [*series(events, "batch/mean_iou").values()] == [row["mean_iou"] for row in batch.rows]


def test_a_callback_hears_neither_other_threads_nor_later_calls():
    events = []
    with progress.listening(events.append):
        list(map_in_threads(progress.tell, ["elsewhere"]))
        progress.tell("here", 1, 2, loss=np.float32(0.5))
    progress.tell("later")
    assert json.dumps(events) == '[["here", 1, 2, {"here/loss": 0.5}]]'


def test_an_exception_in_the_callback_stops_the_training():
    def stop(event):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        fit(*scene(0, 0), callback=stop)


@pytest.mark.slow
def test_training_tells_each_steps_loss_and_what_it_saves(tmp_path):
    config, events = fused_config(tmp_path, pixels={"steps": 30, "head": "decoder"}), []
    train_model(config, ["data.scenes=8"], callback=events.append)
    losses, saved = series(events, "head/loss"), metrics_of(tmp_path / "run")["joint"]
    assert list(losses) == list(range(1, 31)) and losses[30] < losses[1]
    assert series(events, "test/mean_iou") == {0: saved["mean_iou"]}
    assert series(events, "test/iou/sky") == {0: saved["per_class"]["sky"]["iou"]}
    assert series(events, "seconds/head")[0] > 0
    assert any(event.stage == "pixel head" and event.step == event.total for event in events)


def test_runs_become_rows_with_the_settings_in_which_they_differ(fused, tmp_path):
    run, settings = fused[1], json.loads((fused[1] / "config.json").read_text())
    shutil.copy(run / "metrics.json", tmp_path)
    settings["pixels"]["steps"], settings["output"] = 7, "elsewhere"
    save(tmp_path / "config.json", json.dumps(settings))
    rows = {(row["pixels.steps"], row["calibration"]): row for row in read_metrics(run, tmp_path)}
    assert set(rows) == {(steps, name) for steps in (120, 7) for name in fused[2].calibrations}
    row, saved = rows[7, "platt"], metrics_of(run)["platt"]
    assert list(row)[:4] == ["run", "calibration", "pixels.steps", "class_accuracy"]
    assert (row["run"], row["mean_iou"]) == (str(tmp_path), saved["mean_iou"])
    assert row["accuracy/sky"] == saved["per_class"]["sky"]["accuracy"]
    save(tmp_path / "metrics.json", '{"model": {}}')
    with pytest.raises(InputError, match="has no test figures"):
        read_metrics(tmp_path)
    with pytest.raises(InputError, match=r"metrics\.json"):
        read_metrics(tmp_path / "missing")
