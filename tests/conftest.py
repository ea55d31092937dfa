import http.server
import os
import threading

# Tests run side by side, where BLAS's idle threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# On inputs this small, compiling takes longer than computing.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import pytest
from jaxtyping import install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# Checks the shapes in the numeric code's annotations on every call.
install_import_hook(
    [
        "jcseg_jax.regions.svm.solver",
        "jcseg_jax.regions.svm.samples",
        "jcseg_jax.regions.pooling",
        "jcseg_jax.backbones.winograd",
        "jcseg_jax.heads.decoder.learning",
        "jcseg_jax.features.probe",
        "jcseg_jax.supervision.validation",
    ],
    "beartype.beartype",
)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps the user's cache out of the tests, and shares compiled code between workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base
    os.environ["XDG_CACHE_HOME"] = str(base / "user-cache")
    os.environ["no_proxy"] = "127.0.0.1"
    from jcseg_jax.runtime.compiler import keep_compilations

    keep_compilations(base / "user-cache" / "jcseg-jax")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """A small trained run: its config, its folder and its model."""
    from jcseg_jax import train_model
    from tests.helpers import demo_config

    config = demo_config(tmp_path_factory.mktemp("demo")) | {"save_scores": True}
    return config, config["output"], train_model(config)


@pytest.fixture(scope="session")
def fused(tmp_path_factory):
    """The same for the default model."""
    from jcseg_jax import train_model
    from tests.helpers import fused_config

    config = fused_config(tmp_path_factory.mktemp("fused"), save_scores=True)
    return config, config["output"], train_model(config)


@pytest.fixture
def quick_compiling():
    """For a test that compiles much and computes little."""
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
