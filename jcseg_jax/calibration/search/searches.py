"""Calibrations of one data set: a search, then areas and floors, then a check on all rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import NO_LABELS, Goal, goal_of, image_draws
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.descent import CoordinateDescent
from jcseg_jax.calibration.search.smooth import smooth_search
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import Report, steps
from jcseg_jax.runtime.threads import map_in_threads

# A search gives a calibration for each of the settings, and may share work between them.
Search = Callable[[CalibrationData, list[CalibrationSettings], Report], Iterable[Calibration]]


class Fit(NamedTuple):
    calibration: Calibration
    counts: np.ndarray  # (3, classes) on all rows: hits, false alarms and truth


def search_for(settings: CalibrationSettings, data: CalibrationData) -> Search:
    """The paper's method keeps its coordinate descent, and tags have no other search."""
    if data.weak and settings.search == "smooth":
        raise InputError("calibration.search: 'smooth' needs pixel labels. Use grid or exact.")
    descends = data.weak or data.from_svms or settings.asks_for_descent
    if settings.search == "smooth" or not descends:
        return smooth_search
    asks_for_grid = bool(settings.search == "grid" or settings.a_grid or settings.b_grid)
    exact = settings.search == "exact" or (data.dense and not asks_for_grid)
    return CoordinateDescent(exact, scaled=exact or not (data.from_svms or asks_for_grid))


def fit_calibrations(
    data: CalibrationData, experiments: Sequence[CalibrationSettings]
) -> list[Fit]:
    """One fit for each of the settings. Only a floor makes one worse than the plain argmax."""
    # Refused now, and not after minutes of reading.
    goals = [goal_of(settings, data.classes, data.weak) for settings in experiments]
    fits = _search(data, [settings.unconstrained() for settings in experiments])
    used = np.array([image_draws(settings, data.numbers)[0] for settings in experiments]) > 0
    if constrained := [at for at, settings in enumerate(experiments) if settings.is_constrained]:
        sample = data.sample

        def meet(at: int) -> Calibration:
            return constrain(sample.drawn(used[at]), fits[at], experiments[at], data.classes)

        for at, calibration in zip(constrained, map_in_threads(meet, constrained), strict=True):
            fits[at] = calibration

    sigmoids = data.devices.of_first_host(np.array([(fit.a, fit.b) for fit in fits], float))
    counts = np.zeros((len(fits), 2, 3, len(data.classes)), np.int64)  # before and after
    plain = Calibration.plain(len(data.classes))
    for number, image in data.numbered():
        members = used[:, number]
        confusions = image.confusions(np.array([(plain.a, plain.b), *sigmoids[members]]))
        counts[members, 0] += confusions[0]
        counts[members, 1] += confusions[1:]
    fits = [replace(fit, a=a, b=b) for fit, (a, b) in zip(fits, sigmoids, strict=True)]
    images = used.sum(axis=1) if data.weak else [None] * len(fits)
    return list(map(_checked, fits, goals, data.devices.total(counts), images))


def _search(data: CalibrationData, experiments: list[CalibrationSettings]) -> list[Calibration]:
    """Equal settings, as the points of a trade-off curve have, are searched once."""
    groups: dict[Search, dict[str, CalibrationSettings]] = defaultdict(dict)
    for settings in experiments:
        groups[search_for(settings, data)][repr(settings)] = settings
    by_key: dict[str, Calibration] = {}
    with steps("calibration sweeps") as report:
        for search, group in groups.items():
            by_key.update(zip(group, search(data, list(group.values()), report), strict=True))
    return [by_key[repr(settings)] for settings in experiments]


def _checked(fit: Calibration, goal: Goal, counts: np.ndarray, images: int | None) -> Fit:
    if not counts[0, 2].any():
        raise InputError(NO_LABELS)
    initial, loss = goal.losses(counts, images).tolist()
    fit = replace(fit, loss=loss, initial_loss=initial, sweeps=len(fit.losses) - 1)
    if loss <= initial or fit.floors:
        return Fit(fit, counts[1])
    # A sample of rows, an average of several results, or rounding has made it worse.
    a = np.full(len(fit.a), fit.descent.get("a_start", -1.0))
    expected = fit.expected and fit.expected | {"calibrated": fit.expected["argmax"]}
    return Fit(replace(fit, a=a, b=np.zeros_like(a), loss=initial, expected=expected), counts[0])
