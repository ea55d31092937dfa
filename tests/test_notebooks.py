import doctest
import re

import nbformat
import pytest
from nbclient import NotebookClient

from jcseg_jax import session
from jcseg_jax.calibration import calibration, fitting
from jcseg_jax.export import measurements
from jcseg_jax.regions.proposals import search
from jcseg_jax.training import from_arrays
from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tour", "own_data", "batched_calibration"])
def test_a_notebook_runs_and_draws(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_notebooks_share_one_install_cell():
    notebooks = [nbformat.read(path, as_version=4) for path in ROOT.glob("notebooks/*.ipynb")]
    assert len({notebook.cells[1].source for notebook in notebooks}) == 1


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_stored_outputs_are_small_and_name_no_folder_of_a_machine(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(output.output_type != "error" for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert path.stat().st_size < 600_000
    assert not re.search(r"/(tmp|home|root|Users)/", path.read_text())


@pytest.mark.parametrize(
    "module",
    [
        calibration,
        fitting,
        search,
        measurements,
        *(pytest.param(own, marks=pytest.mark.slow) for own in (from_arrays, session)),
    ],
)
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
