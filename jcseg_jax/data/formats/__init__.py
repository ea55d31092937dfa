"""One module for each `data.format`. Its `load(settings, cache)` gives a `Dataset`."""

from importlib import import_module
from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset


def load_format(settings: DataSettings, cache: Path) -> Dataset:
    """The examples of the settings' splits, each of which has one part."""
    return import_module(f"{__name__}.{settings.format}").load(settings, cache)
