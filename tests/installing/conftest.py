"""These tests build environments, so they need the network, Python 3.11 and Python 3.13."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "-q", *arguments], check=True)


@pytest.fixture(autouse=True)
def default_xla_flags(monkeypatch):
    """The tests' flags suit this environment's JAX. Another version would abort at them."""
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def environment(tmp_path):
    """Makes a virtual environment, and returns its Python."""

    def make(version, *requirements):
        uv("venv", "--python", version, tmp_path / "venv")
        uv("pip", "install", "--python", tmp_path / "venv", *requirements)
        return tmp_path / "venv/bin/python"

    return make


@pytest.fixture
def source(tmp_path):
    """A copy of the project, so that building it leaves nothing behind."""
    shutil.copytree(
        ROOT / "jcseg_jax",
        tmp_path / "source/jcseg_jax",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"
