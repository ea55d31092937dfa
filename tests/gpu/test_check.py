import subprocess
import sys
from concurrent.futures import Future

import numpy as np
import pytest

from tests.gpu import check
from tests.helpers import ROOT


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr("sys.argv", ["check"])
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    with pytest.raises(SystemExit, match="no GPU"):
        check.main()


@pytest.mark.parametrize(
    ("found", "expected", "agrees"),
    [
        ([3, 4.4], [3.0, 4], True),
        ([3, 4.6], [3.0, 4], False),
        ([3, np.nan], [3.0, 4], False),
        ([9] + [1] * 19, [1] * 20, True),
        ([101, 100], [100, 100], False),
    ],
)
def test_wrong_results_are_told_from_rounding(found, expected, agrees, monkeypatch):
    monkeypatch.setattr(check, "results_of", lambda _: {"result": (np.array(found), 0.1)})
    on_cpu = Future()
    on_cpu.set_result({"result": (np.array(expected), 0.1)})
    assert check.agrees("case", on_cpu) is agrees


@pytest.mark.slow
def test_the_rehearsal_passes():
    """Of the quicker cases, as all of them take minutes."""
    command = [sys.executable, "-m", "tests.gpu.check", "--rehearse"]
    command += ["--only", "core", "default_backbone", "sam"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "agrees  SAM's outlines" in result.stdout and "No GPU was checked" in result.stdout
