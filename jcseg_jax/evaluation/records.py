"""Runs' figures as flat rows, for data frames and trackers."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jcseg_jax.data.documents import read_json
from jcseg_jax.errors import InputError

_PLACES = ("output", "cache", "overwrite", "resolved.")


def read_metrics(*runs: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """A row for each run and calibration, ready for `pandas.DataFrame`.

    A row has `run`, `calibration`, the settings in which the runs differ, and the metrics as
    fractions: `mean_iou`, its interval `mean_iou_low` and `mean_iou_high`, `iou/CLASS` and so on.

    Args:
        *runs: Folders that `train` or `evaluate` wrote.

    Example:
        table = pandas.DataFrame(read_metrics("runs/small", "runs/base"))
        table.pivot(index="features.backbone", columns="calibration", values="mean_iou")
    """
    settings = [_settings_of(Path(run)) for run in runs]
    keys = dict.fromkeys(key for found in settings for key in found if not key.startswith(_PLACES))
    differing = [key for key in keys if len({repr(found.get(key)) for found in settings}) > 1]
    return [
        {"run": str(run), "calibration": name} | {key: found.get(key) for key in differing} | row
        for run, found in zip(runs, settings, strict=True)
        for name, row in _figures_in(Path(run) / "metrics.json").items()
    ]


def figures_of(metrics: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Each calibration's, from what metrics.json holds. `joint` comes first."""
    results = {"joint": None} | metrics["test"] | metrics.get("objectives", {})
    figures = {name: _flat(result) for name, result in results.items()}
    for section in ("confidence", "objects", "test_labels"):
        found = metrics.get(section, {}).items()
        figures["joint"] |= {f"{section}/{key}": value for key, value in found if value is not None}
    if volumes := metrics.get("volumes"):
        figures["joint"] |= {"volumes/mean_dice": volumes["mean_dice"]}
        figures["joint"] |= {f"volumes/dice/{name}": dice for name, dice in volumes["dice"].items()}
    return figures


def _flat(result: Mapping[str, Any]) -> dict[str, float]:
    figures = {name: value for name, value in result.items() if isinstance(value, int | float)}
    for name, (low, high) in result.get("intervals", {}).items():
        figures |= {f"{name}_low": low, f"{name}_high": high}
    for name, columns in result["per_class"].items():
        figures |= {f"{key}/{name}": value for key, value in columns.items()}
    return figures


def _figures_in(path: Path) -> dict[str, dict[str, float]]:
    try:
        return figures_of(read_json(path, None))
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{path}: has no test figures. Give runs with a test split.") from None


def _settings_of(run: Path) -> dict[str, Any]:
    """By their dotted keys. An evaluation's folder has none."""
    path, settings = run / "config.json", dict[str, Any]()
    for key, value in read_json(path, None).items() if path.is_file() else ():
        is_section = isinstance(value, dict)
        settings |= {f"{key}.{name}": value[name] for name in value} if is_section else {key: value}
    return settings
