import gc
import http.server
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from functools import partial
from importlib.metadata import version
from pathlib import Path

# Tests run side by side, where BLAS's idle threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import jax
import pytest
from filelock import FileLock
from jaxtyping import install_import_hook

# The hub's client reads these when it is imported. A worker inherits them, so the user's go along.
HUB_VARIABLES = ("HF_HUB_OFFLINE", "HF_HOME", "HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE")
USERS_VARIABLES = os.environ.setdefault(
    "JCSEG_TESTS_USERS_VARIABLES",
    json.dumps({name: os.getenv(name) for name in (*HUB_VARIABLES, "XDG_CACHE_HOME", "XLA_FLAGS")}),
)
PRIVATE_HUB = tempfile.TemporaryDirectory(prefix="private-hub-")
for name in HUB_VARIABLES:
    os.environ.pop(name, None)
os.environ.update(HF_HUB_OFFLINE="1", HF_HOME=PRIVATE_HUB.name)

# On inputs this small, compiling takes longer than computing, and the older loop emitter saves a
# third of it. XLA aborts at a flag that it does not know, as a later version may.
OLDER_EMITTER = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLDER_EMITTER)

jax.config.update("jax_numpy_rank_promotion", "raise")
# Checks the shapes in the numeric code's annotations on every call.
install_import_hook(
    [
        "jcseg_jax.joint.svms",
        "jcseg_jax.regions.svm.samples",
        "jcseg_jax.regions.pooling",
        "jcseg_jax.backbones.winograd",
        "jcseg_jax.heads.decoder.descent",
        "jcseg_jax.features.layout",
        "jcseg_jax.supervision.validation",
    ],
    "beartype.beartype",
)


def pytest_sessionstart():
    from jcseg_jax.runtime.allocator import collect_seldom

    collect_seldom()


def pytest_collection_finish():
    gc.freeze()


def pytest_unconfigure():
    gc.freeze()  # Or pytest visits all that JAX has traced, several times.
    PRIVATE_HUB.cleanup()


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """The same for all workers."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base


@pytest.fixture(scope="session", autouse=True)
def private_cache(shared_folder, pytestconfig):
    """Keeps the user's cache out of the tests.

    Workers, subprocesses and later sessions share compiled code, which JAX finds by its content.
    """
    from jcseg_jax.runtime.compiler import keep_compilations

    os.environ["XDG_CACHE_HOME"] = str(shared_folder / "user-cache")
    os.environ["no_proxy"] = "127.0.0.1"
    for setting in keep_compilations(pytestconfig.rootpath / ".pytest_cache"):
        os.environ[setting.upper()] = str(jax.config.values[setting])


@pytest.fixture(scope="session", autouse=True)
def published_default():
    """The default recipe as users have it. In the tests, it names the quickest backbone."""
    from jcseg_jax.config.recipes import RECIPES
    from tests.helpers import DEFAULT_TO_BACKBONE

    published = RECIPES["default"]
    exec(DEFAULT_TO_BACKBONE, {})
    return published


@pytest.fixture
def default_from_hub(published_default, monkeypatch):
    """Puts it back for one test."""
    from jcseg_jax.config.recipes import RECIPES

    monkeypatch.setitem(RECIPES, "default", published_default)


@pytest.fixture(autouse=True)
def library_log():
    """A command takes the log for itself, which would leave the next test's `caplog` empty."""
    yield
    log = logging.getLogger("jcseg")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


def users_environment():
    """For a subprocess that may use the real model hub, and that compiles as the user's would."""
    users = json.loads(USERS_VARIABLES)
    caches = Path(users.pop("XDG_CACHE_HOME") or Path.home() / ".cache")
    users["HF_HOME"] = users["HF_HOME"] or str(caches / "huggingface")
    return {name: value for name, value in (os.environ | users).items() if value is not None}


@pytest.fixture
def hub():
    return users_environment()


@pytest.fixture(scope="session", autouse=True)
def private_hub(pytestconfig):
    """The offline hub holds the tests' backbone alone, which comes through the user's cache."""
    from jcseg_jax.backbones.registry import BACKBONES
    from tests.helpers import BACKBONE

    source = BACKBONES[BACKBONE][0].source
    script = f"from jcseg_jax.backbones.sources import OnHub; print({source!r}.fetch())"
    fetched = subprocess.check_output(
        [sys.executable, "-c", script],
        env=users_environment(),
        cwd=pytestconfig.rootpath,
        text=True,
    )
    repository = "--".join(["models", *source.repository.split("/")])
    snapshot = Path(PRIVATE_HUB.name, "hub", repository, "snapshots", source.revision)
    snapshot.mkdir(parents=True)
    shutil.copy(fetched.strip(), snapshot)


@pytest.fixture(scope="session")
def trained_once(shared_folder, tmp_path_factory):
    """The first worker to ask trains. Each gets its own copy of the run and its cache."""
    from jcseg_jax import Segmenter, train_model

    def trained(name, config_in):
        folder, kept = tmp_path_factory.mktemp(name), shared_folder / f"trained-{name}"
        config = config_in(folder)
        with FileLock(kept.with_suffix(".lock")):
            if kept.exists():
                shutil.copytree(kept, folder, dirs_exist_ok=True)
            else:
                train_model(config)
                shutil.copytree(folder, kept)
        return config, config["output"], Segmenter.load(config["output"])

    return trained


@pytest.fixture(scope="session")
def demo(trained_once):
    """A small trained run: its config, its folder and its model."""
    from tests.helpers import demo_config

    return trained_once("demo", partial(demo_config, save_scores=True))


@pytest.fixture(scope="session")
def fused(trained_once):
    """The same for the default model."""
    from tests.helpers import fused_config

    return trained_once("fused", partial(fused_config, save_scores=True))


@pytest.fixture
def lowered():
    """The names of the functions that JAX prepares for compiling, as it does so."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def on_write(monkeypatch):
    """Takes a function to call with each draft and its path, before the one becomes the other."""
    replace = os.replace

    def start(watch):
        def watched(draft, path):
            watch(Path(draft), Path(path))
            replace(draft, path)

        monkeypatch.setattr(os, "replace", watched)

    return start


@pytest.fixture
def quick_compiling():
    """For a test that compiles much and computes little.

    JAX keeps the slow code for later tests, so this is not for the shapes of `demo` or `fused`.
    """
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def server(monkeypatch):
    """A loopback server for `files`; those named in `cut` stop half-way."""
    monkeypatch.setattr("jcseg_jax.store.download._PAUSES_SECONDS", [0] * 4)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.lstrip("/")
            httpd.requests.append(name)
            if name not in httpd.files:
                return self.send_error(404)
            data = httpd.files[name]
            self.send_response(200)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if name in httpd.cut else data)

        def log_message(self, *_):
            pass

    httpd = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    httpd.files, httpd.cut, httpd.requests = {}, set(), []
    httpd.url = f"http://127.0.0.1:{httpd.server_port}/"
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    yield httpd
    httpd.shutdown()
    httpd.server_close()


@pytest.fixture
def stand_in_outliner(monkeypatch):
    """Takes SAM's place for one test."""
    from tests.outlining import use_stand_in

    return use_stand_in(monkeypatch.setattr)
