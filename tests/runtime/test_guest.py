"""The package inside another program, or on a machine that gives it little. Each in a process."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT, demo_config, save

MODEL = ROOT / "tests" / "saved" / "version_3"
PRELUDE = f"""
import os, sys, numpy as np
MODEL, PHOTO = {str(MODEL)!r}, np.zeros((32, 32, 3), np.uint8)
"""
pytestmark = pytest.mark.slow
linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, and limits on files")


def python(*arguments, folder, code=ROOT, **variables):
    ours = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    environment |= {name: str(value) for name, value in {"PYTHONPATH": code, **variables}.items()}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)


def script(text, folder, *arguments, **variables):
    done = python("-c", f"{PRELUDE}\nif True:{text}", *arguments, folder=folder, **variables)
    assert done.returncode == 0, done.stderr
    return done


def tiny_config(folder):
    config = demo_config(folder, data={"format": "demo", "scenes": 6})
    return save(folder / "c.yaml", json.dumps(config, default=str))


def test_the_host_keeps_its_settings(tmp_path):
    done = script(
        """
    import asyncio, logging, multiprocessing, signal
    import jax, matplotlib
    asyncio.set_event_loop(asyncio.new_event_loop())

    def state():
        return (
            list(logging.root.handlers), logging.root.level, dict(jax.config.values),
            dict(os.environ), asyncio.get_event_loop(), signal.getsignal(signal.SIGINT),
            multiprocessing.get_start_method(allow_none=True), [*dict.items(matplotlib.rcParams)],
            np.geterr(), np.random.get_state()[1].tolist(), sys.unraisablehook,
        )

    before = state()
    from jcseg_jax import Segmenter, train_model
    model = Segmenter.load(MODEL)
    model.predict(PHOTO)
    assert state() == before and not os.path.exists("user/jcseg-jax")
    train_model(sys.argv[1])
    assert state() == before

    kept = sorted(os.listdir("cache/compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.jit(lambda x: 7 * x + 3)(1.0)
    assert kept and sorted(os.listdir("cache/compiled")) == kept

    logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(name)s: %(message)s")
    model.save("copy")
    Segmenter.load("copy")
    logging.getLogger("absl").info("the host's own")
    """,
        tmp_path,
        tiny_config(tmp_path),
        XDG_CACHE_HOME=tmp_path / "user",
    )
    assert done.stdout == "absl: the host's own\n"


@linux
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fork_works_until_jax_has_started_and_then_says_why_not(tmp_path, imported):
    done = script(
        """
    import signal, jax
    if sys.argv[1] == "before":
        from jcseg_jax import Segmenter

    def in_a_fork(*actions):
        if os.fork() == 0:
            signal.alarm(200)
            import jcseg_jax
            for action in actions:
                try:
                    action(jcseg_jax)
                    print("works", flush=True)
                except RuntimeError as error:
                    print("refused" if "'spawn'" in str(error) else error, flush=True)
            os._exit(0)
        assert os.wait()[1] == 0

    def start_jax(_=None):
        jax.numpy.ones(3).sum().block_until_ready()

    def after_the_workers_own_jax(_):
        from jcseg_jax import Segmenter
        Segmenter.load(MODEL).predict(PHOTO)

    in_a_fork(start_jax, after_the_workers_own_jax)
    start_jax()
    labels = np.arange(32 * 32).reshape(32, 32) % 2
    in_a_fork(
        lambda api: api.Segmenter.load(MODEL),
        lambda api: api.fit(PHOTO, labels),
        lambda api: api.calibrate(np.eye(2)[labels][None], labels[None]),
        lambda api: api.calibrate(np.eye(2)[labels][None], tags=[[True, True]]),
    )
    from jcseg_jax import Segmenter
    model = Segmenter.load(MODEL)
    in_a_fork(lambda _: model.predict(PHOTO), lambda _: model.save("copy"))
    """,
        tmp_path,
        imported,
        JAX_COMPILATION_CACHE_DIR=os.environ.get("JAX_COMPILATION_CACHE_DIR", tmp_path),
    )
    assert done.stdout.split() == ["works"] * 2 + ["refused"] * 6


@linux
def test_the_commands_keep_compiled_code(tmp_path):
    photo = save(tmp_path / "a.png", np.zeros((32, 32, 3), np.uint8))
    done = python(
        "-m", "jcseg_jax", "suggest", MODEL, photo, folder=tmp_path, XDG_CACHE_HOME=tmp_path
    )
    assert done.returncode == 0 and any(tmp_path.glob("jcseg-jax/compiled/*-cache"))


@linux
def test_an_install_that_cannot_be_written_and_no_home(tmp_path):
    """Files stand where folders would be made, which stops root too."""
    code, home = tmp_path / "site", save(tmp_path / "file", "") / "home"
    shutil.copytree(ROOT / "jcseg_jax", code / "jcseg_jax", ignore=lambda *_: ["__pycache__"])
    for package in list(code.rglob("__init__.py")):
        save(package.with_name("__pycache__"), "")
    places = {"code": code, "HOME": home, "XDG_CACHE_HOME": home, "folder": tmp_path}
    photo = save(tmp_path / "a.png", np.zeros((32, 32, 3), np.uint8))

    done = python("-m", "jcseg_jax", "predict", MODEL, photo, "--out", "o", **places)
    assert done.returncode == 0 and (tmp_path / "o" / "a.png").exists(), done.stderr
    arguments = "train", "--config", tiny_config(tmp_path), "--set", "cache=null"
    (line,) = python("-m", "jcseg_jax", *arguments, **places).stderr.splitlines()
    assert str(home) in line and "Set `cache`" in line


@linux
def test_a_full_disk_gives_one_error(tmp_path):
    """No file may grow, in the output or in the caches of JAX and Numba."""
    photo = save(tmp_path / "a.png", np.zeros((32, 32, 3), np.uint8))
    done = script(
        """
    import resource
    from jcseg_jax.cli import main
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))
    sys.dont_write_bytecode = True
    assert main(["predict", MODEL, sys.argv[1], "--out", "o"]) == 2
    """,
        tmp_path,
        photo,
        XDG_CACHE_HOME=tmp_path / "user",
        NUMBA_CACHE_DIR=tmp_path / "numba",
    )
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("predict: "))
    assert line.startswith("error: o/")


@linux
@pytest.mark.parametrize("disk", ["full beforehand", "filling meanwhile"])
def test_arrays_that_do_not_fit_give_no_traceback(tmp_path, disk):
    done = script(
        """
    import pathlib, resource
    from jcseg_jax import cli
    from jcseg_jax.store import checkpoint
    if sys.argv[1] == "filling meanwhile":
        del os.posix_fallocate
        cli._hide_echoes()
    arrays = {f"x{n}": np.random.default_rng(n).random(20_000) for n in range(30)}
    sys.dont_write_bytecode = True
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    try:
        checkpoint.save(pathlib.Path("model").absolute(), {}, arrays, overwrite=False)
    except OSError as error:
        print(error.filename)
    """,
        tmp_path,
        disk,
    )
    assert (done.stdout.strip(), done.stderr) == (str(tmp_path / "model"), "")


def test_a_damaged_cache_of_kernels_is_written_again(tmp_path):
    kernel = "from jcseg_jax.runtime.kernels import njit\n@njit()\ndef twice(x): return 2 * x"
    save(tmp_path / "own.py", kernel)

    def hits():
        call = "import own; assert own.twice(2) == 4; print(len(own.twice.stats.cache_hits))"
        return int(script(call, tmp_path).stdout)

    assert hits() == 0
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(index.read_bytes()[:10])
    assert [hits(), hits()] == [0, 1]
