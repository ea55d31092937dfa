"""Calibrations of one data set, from its rows to results that are checked on all of it."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import (
    SearchSetup,
    goal_of,
    image_draws,
    is_smooth,
    plan,
)
from jcseg_jax.calibration.image_scores import RowSource
from jcseg_jax.calibration.objectives import PIXEL_OBJECTIVES, TAG_OBJECTIVES, Loss
from jcseg_jax.calibration.pixel_sample import PixelSample, draw_sample
from jcseg_jax.calibration.search.assembly import CalibrationSet, assemble, bytes_per_row
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.calibration.search.cross_validation import CrossValidation
from jcseg_jax.calibration.search.descent import SearchResult, descend
from jcseg_jax.calibration.search.offsets import Goal
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import Report, silent
from jcseg_jax.runtime.threads import cores, map_in_threads

DEFAULT_MEMORY_GB = 2.0
_MOST_SMOOTH_AT_ONCE = 4
_NO_LABELS = "No image used for calibration has a label or tag. Check the labels."


class Fit(NamedTuple):
    calibration: Calibration
    counts: np.ndarray  # (3, classes) on all rows: hits, false alarms and truth


class _Job(NamedTuple):
    source: RowSource
    classes: Sequence[str]
    budget: float  # bytes
    devices: Devices
    report: Report
    sample: Callable[[], tuple[PixelSample, np.ndarray, int]]  # as `draw_sample`, and drawn once


class _Found(NamedTuple):
    """A search's result, before it is checked on all rows."""

    end: tuple[np.ndarray, np.ndarray]
    plain: tuple[np.ndarray, np.ndarray]  # the argmax, in the search's terms
    goal: Goal
    image_weights: np.ndarray
    facts: dict  # the fields of `Calibration` that the check leaves alone
    expected: dict[str, float]


def fit_calibrations(
    source: RowSource,
    classes: Sequence[str],
    all_settings: Sequence[CalibrationSettings],
    *,
    dense: bool = False,
    from_svms: bool = False,
    priors: Sequence[float] | None = None,
    memory_gb: float = DEFAULT_MEMORY_GB,
    devices: Devices = THIS_HOST,
    report: Report = silent,
) -> list[Fit]:
    """One fit for each of the settings. Only a floor makes one worse than the plain argmax."""
    budget = (all_settings[0].memory_gb or memory_gb) * 1e9
    weak = next(iter(source())).tags is not None
    # Refused now, and not after minutes of reading.
    goals = [goal_of(settings, classes, weak) for settings in all_settings]
    sample = cache(lambda: draw_sample(source, len(classes), budget, devices))
    job = _Job(source, classes, budget, devices, report, sample)
    # The points of a trade-off curve share one search.
    keys = [repr(settings.unconstrained()) for settings in all_settings]
    distinct = dict(zip(keys, (settings.unconstrained() for settings in all_settings), strict=True))
    smooth = [is_smooth(one, weak, from_svms) for one in distinct.values()]
    searched: dict[str, _Found] = {}
    if validated := dict(compress(distinct.items(), smooth)):
        results = _cross_validate(job, [*validated.values()], priors)
        searched |= dict(zip(validated, results, strict=True))
    if descended := dict(compress(distinct.items(), np.logical_not(smooth))):
        results = _descend(job, [*descended.values()], dense, from_svms)
        searched |= dict(zip(descended, results, strict=True))
    found = [searched[key]._replace(goal=goal) for key, goal in zip(keys, goals, strict=True)]
    found = _constrained(job, found, all_settings)

    fits = []
    for one, before, after in zip(found, *_count(source, found, devices), strict=True):
        initial, loss = (_loss(one.goal, weak, counts) for counts in (before, after))
        (a, b), counts, expected = one.end, after, one.expected
        # A sample of rows, an average of several results, or rounding can make it worse.
        if loss > initial and not one.facts.get("floors"):
            (a, b), counts, loss = one.plain, before, initial
            expected = expected and expected | {"calibrated": expected["argmax"]}
        checked = a.astype(np.float64), b.astype(np.float64), loss, initial
        facts = one.facts | {"sweeps": len(one.facts["losses"]) - 1, "expected": expected}
        fits.append(Fit(Calibration(*checked, **facts), counts[:3]))
    return fits


def _constrained(
    job: _Job, found: list[_Found], all_settings: Sequence[CalibrationSettings]
) -> list[_Found]:
    if not (chosen := {at: one for at, one in enumerate(all_settings) if one.is_constrained}):
        return found
    (sample, numbers, _), found = job.sample(), found.copy()
    ends = constrain(
        sample, [found[at].end for at in chosen], [*chosen.values()], job.classes, numbers
    )
    for at, (a, b, floors) in zip(chosen, ends, strict=True):
        end, facts = (
            job.devices.of_first_host(np.array([a, b])),
            found[at].facts | {"floors": floors},
        )
        # The search's estimate was of another result.
        found[at] = found[at]._replace(end=tuple(end), facts=facts, expected={})
    return found


def _cross_validate(
    job: _Job, all_settings: Sequence[CalibrationSettings], priors: Sequence[float] | None
) -> list[_Found]:
    (sample, numbers, rows), classes, devices, report = (
        job.sample(),
        job.classes,
        job.devices,
        job.report,
    )
    search, plain = (
        CrossValidation(sample, priors),
        (-np.ones(len(classes)), np.zeros(len(classes))),
    )

    def run(settings: CalibrationSettings) -> _Found:
        began, draws = time.perf_counter(), image_draws(settings, numbers)
        goal = goal_of(settings, classes)
        if not draws[0][sample.images].any():
            raise InputError(_NO_LABELS)
        a, b, losses, expected = search.fit(goal, draws, settings.max_sweeps)
        report(f"loss {losses[-1]:.4f}")
        facts = {
            "losses": losses,
            "search": "smooth",
            "search_seconds": time.perf_counter() - began,
        }
        facts |= {"rows": rows, "rows_used": min(rows, len(sample.labels))}
        return _Found((a, b), plain, goal, draws[0], facts, expected)

    found = map_in_threads(run, all_settings, min(cores(), _MOST_SMOOTH_AT_ONCE))
    return [
        one._replace(end=tuple(devices.of_first_host(np.array(one.end)))) for one in list(found)
    ]


def _descend(
    job: _Job, all_settings: Sequence[CalibrationSettings], dense: bool, from_svms: bool
) -> list[_Found]:
    source, classes, budget, devices, report, _ = job
    max_rows = max(len(classes), int(0.7 * budget / bytes_per_row(len(classes))))
    data = assemble(source, len(classes), max_rows, devices=devices)
    plans = [plan(s, data, classes, dense=dense, from_svms=from_svms) for s in all_settings]
    spare = budget - data.rows_used * 16 * len(classes)
    runs = _run(data, plans, [s.max_sweeps for s in all_settings], spare, devices, report)
    found = []
    for (exact, centre, experiment, _), group in zip(plans, runs, strict=True):
        a, b = np.array([(run.a, run.b) for run in group], np.float64).mean(axis=0)
        length = max(len(run.losses) for run in group)
        curves = [np.pad(run.losses, (0, length - len(run.losses)), "edge") for run in group]
        facts = {
            "losses": np.mean(curves, axis=0).tolist(),
            "search": "exact" if exact else "grid",
            "search_seconds": sum(run.seconds for run in group),
            "rows": data.rows,
            "rows_used": data.rows_used,
            "descent": {
                "a_start": float(experiment.a[0]),
                "b_start": float(experiment.b[0]),
                "a_grid": experiment.a_grid.tolist(),
                "b_grid": experiment.b_grid.tolist(),
            },
        }
        goal, start = Goal(experiment.blend, experiment.class_weights), (experiment.a, experiment.b)
        found.append(_Found((a, b - a * centre), start, goal, experiment.image_weights, facts, {}))
    return found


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


def _count(source: RowSource, found: list[_Found], devices: Devices) -> np.ndarray:
    """(2, found, 4, classes): hits, false alarms, truth and images, before and after."""
    classes = len(found[0].end[0])
    counts = np.zeros((2, len(found), 4, classes), np.int64)
    sigmoids = np.array([(-np.ones(classes), np.zeros(classes)), *(one.end for one in found)])
    used = np.array([one.image_weights for one in found]) > 0
    for position, image in enumerate(source()):
        members = used[:, 1 + devices.host + devices.hosts * position]
        own = image.confusions(sigmoids[np.append(True, members)])
        counts[0, members, :3] += own[0]
        counts[1, members, :3] += own[1:]
        counts[:, members, 3] += 1
    return devices.total(counts)


def _loss(goal: Goal, weak: bool, counts: np.ndarray) -> float:
    hits, false_alarms, truth, images = counts.astype(np.float32)
    if not truth.any():
        raise InputError(_NO_LABELS)
    fields = *goal, truth, images[0] if weak else truth.sum()
    return float(_value(TAG_OBJECTIVES if weak else PIXEL_OBJECTIVES, fields, hits, false_alarms))


@jax.jit(static_argnums=0)
def _value(objectives: tuple, fields: tuple, hits: jax.Array, false_alarms: jax.Array) -> jax.Array:
    return Loss(objectives, *fields).value(hits, false_alarms)
