"""Several devices and hosts against one device, and lowering for accelerators."""

import json
import os
import socket
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
import pytest

from jcseg_jax import Segmenter, train_model
from jcseg_jax.data.demo import scene
from jcseg_jax.training.regions import svms
from jcseg_jax.training.run import Run
from tests.helpers import cache_entries, demo_config, fused_config, lowers, metrics_of, save

# Tight, so that every layout finds the same minimum; small, so that mining runs.
SVM = {"tolerance": 1e-7, "working_set": 200}
# It takes checkpoints often, and keeps the weights of each training of the SVMs beside the config.
PROGRAM = """
import itertools, pathlib, runpy, sys
import numpy as np
from jcseg_jax.heads.decoder import descent
from jcseg_jax.training.regions import svms

def recorded(*arguments, train=svms.train_svms, rounds=itertools.count(), **options):
    solved = train(*arguments, **options)
    if options["devices"].host == 0:
        np.save(pathlib.Path(sys.argv[2]).with_name(f"svms{next(rounds)}"), solved.weights)
    return solved

descent.CHECKPOINT_EVERY, svms.train_svms = 5, recorded
runpy.run_module("jcseg_jax.train", run_name="__main__")
"""


def config_of(folder, kind):
    if kind == "fused":
        return fused_config(folder, svm=SVM, pixels={"steps": 30, "region_weight": 1})
    return demo_config(folder, svm=SVM, supervision="weak" if kind == "weak" else "full")


def launch(folder, kind, *overrides, devices=1):
    config = save(folder / "c.yaml", json.dumps(config_of(folder, kind), default=str))
    environment = {"JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", PROGRAM, "--config", config, "--set", "seed=0", *overrides]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE)


def launch_hosts(folder, kind, devices=1):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        hosts = f"coordinator: '127.0.0.1:{free.getsockname()[1]}', processes: 2"
    settings = [f"distributed={{{hosts}, process: {index}}}" for index in range(2)]
    return [launch(folder, kind, one, devices=devices) for one in settings]


def finish(processes):
    """What the first one printed."""
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
        assert [process.returncode for process in processes] == [0] * len(processes)
        return outputs[0].decode()
    finally:
        for process in processes:
            process.kill()


def assert_like_one_device(folder, kind, trained_once):
    assert_alike(folder / "run", trained_once(f"alone-{kind}", partial(config_of, kind=kind))[1])


def assert_alike(run, reference):
    loaded, alone = Segmenter.load(run), Segmenter.load(reference)
    for index in range(8):
        image = scene(1, index)[0]
        assert np.mean(alone.predict(image) == loaded.predict(image)) > 0.99
    ours, theirs = (getattr(m.scorer, "regions", m.scorer).svms for m in (loaded, alone))
    # An axis of the projection may point either way.
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-3)
    for name, expected in metrics_of(reference).items():
        assert metrics_of(run)[name]["mean_iou"] == pytest.approx(expected["mean_iou"], abs=0.01)


@pytest.mark.slow
def test_four_devices(tmp_path, trained_once):
    finish([launch(tmp_path, "fused", devices=4)])
    assert_like_one_device(tmp_path, "fused", trained_once)


@pytest.mark.slow
def test_two_hosts(tmp_path, trained_once):
    finish(launch_hosts(tmp_path, "regions", devices=2))
    assert_like_one_device(tmp_path, "regions", trained_once)


@pytest.mark.slow
def test_two_hosts_take_each_step_from_tags_as_one_device_does(tmp_path, monkeypatch):
    """A last digit can turn a search on 24 images, so one device goes on from the hosts' values."""
    finish(launch_hosts(tmp_path, "weak"))
    rounds, train = sorted(tmp_path.glob("svms*.npy")), svms.train_svms
    (projection,) = cache_entries(tmp_path / "cache", "projections")

    def fetch(_, kind, key, compute):
        """With their projection, it finds their vectors in the cache."""
        return dict(np.load(projection)) if kind == "projections" else compute()

    def in_step(*arguments, **options):
        solved, hosts = train(*arguments, **options), np.load(rounds.pop(0))
        np.testing.assert_allclose(solved.weights, hosts, atol=1e-3)
        return solved._replace(weights=hosts)

    monkeypatch.setattr(Run, "fetch_jointly", fetch)
    monkeypatch.setattr(svms, "train_svms", in_step)
    train_model(config_of(tmp_path, "weak") | {"output": tmp_path / "alone"})
    assert not rounds
    assert_alike(tmp_path / "run", tmp_path / "alone")


@pytest.mark.slow
def test_two_hosts_resume_after_they_are_killed(tmp_path, trained_once):
    entries = partial(cache_entries, tmp_path / "cache")
    processes, deadline = launch_hosts(tmp_path, "fused"), time.monotonic() + 400
    while not entries("heads") and time.monotonic() < deadline and processes[0].poll() is None:
        time.sleep(0.02)
    for process in reversed(processes):
        process.kill()
        process.communicate()
    done = entries("maps")
    assert done and not (tmp_path / "run/model").exists()
    assert "The pixel head resumes" in finish(launch_hosts(tmp_path, "fused"))
    assert done.items() <= entries("maps").items()
    assert_like_one_device(tmp_path, "fused", trained_once)


def test_a_product_in_default_precision_is_caught():
    image = np.ones((1, 2, 2, 2), np.float32)
    convolve = partial(jax.lax.conv, window_strides=(1, 1), padding="SAME")
    for product in (jax.numpy.matmul, convolve):
        assert lowers(partial(product, precision="highest"), image, image)
        with pytest.raises(AssertionError, match="stablehlo"):
            lowers(product, image, image)
