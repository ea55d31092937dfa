"""Many calibrations of one set of scores, as a table."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.calibration import measures
from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import CalibrationSettings, ScoreForm
from jcseg_jax.errors import InputError
from jcseg_jax.store.atomic import write_bytes


@dataclass(frozen=True)
class BatchResult:
    """`rows` has one dict for each experiment, ready for `pandas.DataFrame`."""

    rows: list[dict[str, Any]]
    calibrations: list[Calibration]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_bytes(Path(path), table_of(self.rows))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Writes a PNG of class accuracy against the other metrics; on test scores if given.

        With floors, it shows the first such class's precision against its recall.
        """
        write_bytes(Path(path), plot_of(self.rows))


def table_of(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "backslashreplace")


def plot_of(rows: list[dict[str, Any]]) -> bytes:
    from jcseg_jax.calibration.plots import trade_off  # Matplotlib is slow to import.

    prefix = "test_" if any(key.startswith("test_") for key in rows[0]) else ""
    names = measures.PIXEL_METRICS if f"{prefix}mean_iou" in rows[0] else measures.TAG_METRICS
    floored = [key for key in rows[0] if key.startswith(("precision_", "recall_"))]
    return trade_off(rows, prefix, floored[:2] or names)


def calibrate_batch(
    scores: Any,
    experiments: Iterable[Mapping[str, Any]],
    *,
    labels: Any = None,
    tags: Any = None,
    test_scores: Any = None,
    channels_first: bool = False,
    void: int | Sequence[int] = -1,
    priors: Any = None,
    **settings: Any,
) -> BatchResult:
    """Runs `calibrate` once for each experiment, in batches that share one compilation.

    Args:
        scores, labels, tags, channels_first, void, priors: As for `calibrate`.
        experiments: Settings that differ, such as `[{"a_start": -3}, {"subset": 0.5}]`.
        test_scores: Held-out scores with their labels, for columns that start with `test_`.
        **settings: Settings that the experiments share.
    """
    experiments = list(experiments)
    checked = [
        validate(CalibrationSettings, settings | dict(experiment), f"experiment {index}: ")
        for index, experiment in enumerate(experiments)
    ]
    if len({one.memory_gb for one in checked}) != 1:
        raise InputError("Expected at least one experiment, and one memory_gb for all of them.")
    form = validate(ScoreForm, {"channels_first": channels_first, "void": void, "priors": priors})
    train = ScoreSet(scores, labels, tags, form)
    test = None if test_scores is None else ScoreSet(test_scores, None, None, form)
    if test and test.classes != train.classes:
        raise InputError(f"test_scores: has {test.classes} classes, and scores {train.classes}.")
    results = train.fit(checked)
    fits = [result.calibration for result in results]

    varied = dict.fromkeys(key for experiment in experiments for key in experiment)
    estimated = next((fit.expected for fit in fits if fit.expected), {})
    floored = sorted({int(floor["class"]) for fit in fits for floor in fit.floors})
    rows = [
        {"experiment": index}
        | {key: getattr(one, key) for key in varied}
        | {"initial_loss": fit.initial_loss, "loss": fit.loss, "sweeps": fit.sweeps}
        | _columns("", results[index].counts, train.weak, floored)
        | {f"expected_{name}": fit.expected.get(name) for name in estimated}
        for index, (one, fit) in enumerate(zip(checked, fits, strict=True))
    ]
    if test:
        sigmoids = np.array([(fit.a, fit.b) for fit in fits])
        counts = sum(image.confusions(sigmoids) for image in test.rows())
        for row, own in zip(rows, np.asarray(counts), strict=True):
            row |= _columns("test_", own, test.weak, floored)
    return BatchResult(rows, fits)


def _columns(prefix: str, counts: np.ndarray, weak: bool, floored: list[int]) -> dict[str, float]:
    values = measures.overall(counts, weak)
    if not weak:
        values |= {"dice": measures.mean_dice(counts), "area_error": measures.area_error(counts)}
    each = measures.per_class(counts, tags=True)
    values |= {f"{name}_{label}": own[label] for label in floored for name, own in each.items()}
    return {prefix + name: float(value) for name, value in values.items()}


def _cell(value: Any) -> Any:
    # No cell is free text, so none can start a spreadsheet formula.
    return json.dumps(value) if isinstance(value, list | dict) else value
