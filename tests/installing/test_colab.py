"""The notebooks' install cell, in a kernel with Colab's packages."""

import json
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from tests.helpers import ROOT, save
from tests.installing.conftest import uv

# Colab imports these before the first cell runs.
STARTUP = "import google.protobuf, matplotlib.pyplot, numpy, PIL.Image"


@pytest.fixture
def python(environment):
    return environment("3.13", "-r", Path(__file__).with_name("colab.txt"))


@pytest.fixture
def run_all(python, tmp_path, monkeypatch):
    kernel = {"argv": [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]}
    save(tmp_path / "kernels/colab/kernel.json", json.dumps(kernel))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    (tmp_path / "content").mkdir()

    def run(name, source="", startup=STARTUP):
        notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
        install = notebook.cells[1]
        install.source = install.source.replace('SOURCE = ""', f"SOURCE = {str(source)!r}")
        notebook.cells.insert(0, nbformat.v4.new_code_cell(startup))
        place = {"metadata": {"path": tmp_path / "content"}}
        NotebookClient(notebook, timeout=900, kernel_name="colab", resources=place).execute()
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    return run


@contextmanager
def stopping(sentence):
    with pytest.raises(CellExecutionError) as stop:
        yield
    assert stop.value.ename == "SystemExit" and stop.value.evalue.startswith(sentence)


def test_run_all_needs_a_source_and_no_restart(run_all, source):
    with stopping("Set SOURCE"):
        run_all("tour")
    with stopping("The install failed"):
        run_all("tour", source / "missing.whl")
    for name in ("own_data", "tour", "batched_calibration"):
        assert run_all(name, source) > 0


def test_an_old_jax_that_is_already_imported_needs_a_restart(python, run_all, source):
    uv("pip", "install", "--python", python, "jax==0.7.2")
    with stopping("Installed: now restart"):
        run_all("tour", source, "import jax")
    assert run_all("tour", source, "import jax") > 0
