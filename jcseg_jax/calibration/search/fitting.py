"""Calibrations of one data set, from its rows to results that are checked on all of it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.calibration.objectives import Loss
from jcseg_jax.calibration.search.assembly import CalibrationSet, RowSource, assemble, bytes_per_row
from jcseg_jax.calibration.search.descent import SearchResult, descend
from jcseg_jax.calibration.search.planning import SearchSetup, plan
from jcseg_jax.calibration.search.tables import TagTable
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import Report, silent

DEFAULT_MEMORY_GB = 2.0


class FittedSigmoids(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    loss: float  # on all rows, even if the search saw a sample
    initial_loss: float  # of the uncalibrated argmax
    losses: list[float]  # as the search saw them: at the start, then after each sweep
    search: str
    search_seconds: float
    rows: int
    rows_used: int
    counts: np.ndarray  # (3, classes): hits, false alarms and truth


def fit_calibrations(
    source: RowSource,
    classes: Sequence[str],
    all_settings: Sequence[CalibrationSettings],
    *,
    dense: bool = False,
    from_svms: bool = False,
    memory_gb: float = DEFAULT_MEMORY_GB,
    devices: Devices = THIS_HOST,
    report: Report = silent,
) -> list[FittedSigmoids]:
    """One fit for each of the settings, none worse on its objective than the plain argmax."""
    budget = (all_settings[0].memory_gb or memory_gb) * 1e9
    max_rows = max(len(classes), int(0.7 * budget / bytes_per_row(len(classes))))
    data = assemble(source, len(classes), max_rows, devices=devices)
    plans = [plan(s, data, classes, dense=dense, from_svms=from_svms) for s in all_settings]
    spare = budget - data.rows_used * 16 * len(classes)
    runs = _run(data, plans, [s.max_sweeps for s in all_settings], spare, devices, report)

    starts = [(one.experiment.a, one.experiment.b) for one in plans]
    ends = []
    for one, group in zip(plans, runs, strict=True):
        a, b = np.array([(run.a, run.b) for run in group], np.float64).mean(axis=0)
        ends.append((a, b - a * one.centre))
    before, after = _count(source, data, plans, ends, devices)

    fits = []
    for index, (one, group) in enumerate(zip(plans, runs, strict=True)):
        initial, loss = (_loss(data, one, counts[index]) for counts in (before, after))
        # A sample of rows, an average of bootstrap runs, or rounding can make it worse.
        (a, b), counts = (ends[index], after) if loss <= initial else (starts[index], before)
        length = max(len(run.losses) for run in group)
        curves = [np.pad(run.losses, (0, length - len(run.losses)), "edge") for run in group]
        fits.append(
            FittedSigmoids(
                a=a.astype(np.float64),
                b=b.astype(np.float64),
                loss=min(loss, initial),
                initial_loss=initial,
                losses=np.mean(curves, axis=0).tolist(),
                search="exact" if one.exact else "grid",
                search_seconds=sum(run.seconds for run in group),
                rows=data.rows,
                rows_used=data.rows_used,
                counts=counts[index, :3],
            )
        )
    return fits


def _run(
    data: CalibrationSet,
    plans: list[SearchSetup],
    max_sweeps: list[int],
    memory_bytes: float,
    devices: Devices,
    report: Report,
) -> list[list[SearchResult]]:
    """The runs of each plan. Grids are padded to one length, so they share a compilation."""
    a_length, b_length = (max(len(one.experiment[i]) for one in plans) for i in (2, 3))
    groups = defaultdict(list)
    for index, one in enumerate(plans):
        for replicate in one.replicates:
            padded = replicate._replace(
                a_grid=np.pad(replicate.a_grid, (0, a_length - len(replicate.a_grid)), "edge"),
                b_grid=np.pad(replicate.b_grid, (0, b_length - len(replicate.b_grid)), "edge"),
            )
            groups[one.exact, one.centre].append((index, padded))

    runs: list[list[SearchResult]] = [[] for _ in plans]
    for (exact, centre), members in groups.items():
        table = data.table
        results = descend(
            table._replace(scores=table.scores - centre) if centre else table,
            [experiment for _, experiment in members],
            [max_sweeps[index] for index, _ in members],
            exact=exact,
            memory_bytes=memory_bytes,
            devices=devices,
            report=report,
        )
        for (index, _), result in zip(members, results, strict=True):
            runs[index].append(result)
    return runs


def _count(
    source: RowSource,
    data: CalibrationSet,
    plans: list[SearchSetup],
    ends: list[tuple[np.ndarray, np.ndarray]],
    devices: Devices,
) -> np.ndarray:
    """(2, plans, 4, classes): hits, false alarms, truth and images, before and after."""
    classes = len(data.table.scores)
    counts = np.zeros((2, len(plans), 4, classes), np.int64)
    for position, image in enumerate(source()):
        number = 1 + devices.host + devices.hosts * position
        plain = image.confusion(-np.ones(classes), np.zeros(classes))
        for index, (one, end) in enumerate(zip(plans, ends, strict=True)):
            if one.experiment.image_weights[number]:
                counts[:, index, :3] += [plain, image.confusion(*end)]
                counts[:, index, 3] += 1
    return devices.total(counts)


def _loss(data: CalibrationSet, one: SearchSetup, counts: np.ndarray) -> float:
    hits, false_alarms, truth, images = counts.astype(np.float32)
    if not truth.any():
        raise InputError("No image used for calibration has a label or tag. Check the labels.")
    total = images[0] if isinstance(data.table, TagTable) else truth.sum()
    fields = one.experiment.blend, one.experiment.class_weights, truth, total
    return float(_value(data.table.objectives, fields, hits, false_alarms))


@jax.jit(static_argnums=0)
def _value(objectives: tuple, fields: tuple, hits: jax.Array, false_alarms: jax.Array) -> jax.Array:
    return Loss(objectives, *fields).value(hits, false_alarms)
