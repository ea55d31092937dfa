"""`joint.calibrate` for many experiments on one table, a sweep at a time."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jcseg_jax import joint
from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import Goal, goal_of, image_draws
from jcseg_jax.calibration.search.data import CalibrationData, Table
from jcseg_jax.calibration.search.exact import propose
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.joint.descent import A_GRID, A_START, B_GRID, Descent
from jcseg_jax.runtime.compiler import FOR_SWEEPS, jit_with
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.progress import Report
from jcseg_jax.runtime.threads import cores, map_in_threads

# The exact search lets a move this many times above or below its start.
_EXACT_A_FACTOR = 4
# On a CPU a wider batch only falls out of the cache; cores are filled by threads instead.
_CPU_BATCH_ROWS = 20_000


class Experiment(NamedTuple):
    """All that can differ between the sweeps of one batch."""

    a: Any
    b: Any
    a_grid: Any  # sorted; the exact search uses its ends as a range
    b_grid: Any
    goal: Goal
    image_weights: Any


@dataclass
class _Run:
    state: Experiment
    max_sweeps: int
    losses: list[float] = field(default_factory=list)  # at the start, then after each sweep
    seconds: float = 0.0  # this run's share of the sweeps, without compilation


@dataclass(frozen=True)
class CoordinateDescent:
    exact: bool  # whether it considers every value at which a label changes, in place of a grid
    scaled: bool  # whether the paper's values, which suit SVMs, are scaled to the scores

    def __call__(
        self, data: CalibrationData, experiments: list[CalibrationSettings], report: Report
    ) -> Iterator[Calibration]:
        table, centre = data.table, data.table.centre * self.scaled
        starts = [self._start(settings, table.spread) for settings in experiments]
        groups = _runs(data, experiments, starts)
        # Centred, a and b act independently.
        centred = table._replace(scores=table.scores - centre) if centre else table
        self._descend(centred, [run for runs in groups for run in runs], data, report)
        for start, runs in zip(starts, groups, strict=True):
            a, b = np.mean([(run.state.a, run.state.b) for run in runs], axis=0, dtype=float)
            length = max(len(run.losses) for run in runs)
            yield Calibration(
                a,
                b - a * centre,
                search="exact" if self.exact else "grid",
                losses=np.mean([_lengthened(run.losses, length) for run in runs], axis=0).tolist(),
                search_seconds=sum(run.seconds for run in runs),
                rows=data.rows,
                rows_used=table.rows_used,
                descent={name: np.float32(value).tolist() for name, value in start.items()},
            )

    def _start(self, settings: CalibrationSettings, spread: float) -> dict[str, Any]:
        """Fills in what the settings leave open."""
        unit = spread if self.scaled else 1.0
        a_start = settings.a_start or A_START / unit
        a_range = [a_start * _EXACT_A_FACTOR, a_start / _EXACT_A_FACTOR]
        return {
            "a_start": a_start,
            "b_start": settings.b_start or 0.0,
            "a_grid": np.sort(settings.a_grid or (a_range if self.exact else A_GRID / unit)),
            "b_grid": np.sort(settings.b_grid or B_GRID),
        }

    def _descend(
        self, table: Table, runs: list[_Run], data: CalibrationData, report: Report
    ) -> None:
        """In batches of one size, so there is one compilation. Runs drop out as they converge."""
        devices, arrays = data.devices, (table.scores, table.images, table.truth)
        workers, width = _batch_shape(table, len(runs), data.memory_gb * 1e9, devices)
        # Under vmap, the exact search would run all of its branches.
        width = 1 if self.exact else width

        def stacked(batch: list[_Run]) -> Experiment:
            states = [run.state for run in batch + batch[-1:] * (width - len(batch))]
            return jax.tree.map(lambda *leaves: devices.replicate(np.stack(leaves)), *states)

        sweep = jit_with(FOR_SWEEPS, sweep_batch, 4)
        compiled = sweep.lower(*arrays, stacked(runs[:1]), self.exact).compile()

        def advance(batch: list[_Run]) -> list[_Run]:
            began, unsettled = time.perf_counter(), []
            ends = jax.tree.map(devices.fetch, compiled(*arrays, stacked(batch)))
            seconds = (time.perf_counter() - began) / len(batch) / workers
            for run, a, b, loss, before in zip(batch, *ends, strict=False):
                run.losses += [loss] if run.losses else [before, loss]
                has_moved = (a != run.state.a).any() or (b != run.state.b).any()
                run.state, run.seconds = run.state._replace(a=a, b=b), run.seconds + seconds
                if has_moved and len(run.losses) <= run.max_sweeps:
                    unsettled.append(run)
            report(f"loss {ends.loss[0]:.4f}")
            return unsettled

        while runs:
            batches = [runs[first : first + width] for first in range(0, len(runs), width)]
            runs = [run for left in map_in_threads(advance, batches, workers) for run in left]


def _runs(
    data: CalibrationData, experiments: list[CalibrationSettings], starts: list[dict[str, Any]]
) -> list[list[_Run]]:
    """For each experiment one run, or one for each bootstrap sample. All have the same shapes."""
    goals = [goal_of(settings, data.classes, data.weak) for settings in experiments]
    if not any(goal.blend[2:].any() for goal in goals):
        # On pixels, the first two objectives need no count of false alarms.
        goals = [replace(goal, objectives=goal.objectives[:2]) for goal in goals]
    lengths = dict.fromkeys(["a_start", "b_start"], len(data.classes))
    lengths |= {key: max(len(start[key]) for start in starts) for key in ("a_grid", "b_grid")}
    groups = []
    for settings, start, goal in zip(experiments, starts, goals, strict=True):
        a, b, a_grid, b_grid = (_lengthened(start[key], size) for key, size in lengths.items())
        subset, *resampled = image_draws(settings, data.numbers)
        states = [Experiment(a, b, a_grid, b_grid, goal, draw) for draw in resampled or [subset]]
        groups.append([_Run(state, settings.max_sweeps) for state in states])
    return groups


def _lengthened(values: Any, length: int) -> np.ndarray:
    """With the last value repeated."""
    values = np.array(values, np.float32, ndmin=1)
    return np.pad(values, (0, length - len(values)), "edge")


def sweep_batch(
    scores: jax.Array, images: jax.Array, truth: Any, experiments: Experiment, exact: bool
) -> Descent:
    """One sweep for each experiment along the leading axis."""

    def sweep(experiment: Experiment) -> Descent:
        a, b, a_grid, b_grid, goal, weights = experiment
        is_weak = isinstance(truth, joint.Tags)
        drawn = truth._replace(weights=weights) if is_weak else truth.weighted(weights[images])
        if exact:
            a_grid, b_grid = (partial(propose, goal, g, images >= 0) for g in (a_grid, b_grid))
        return joint.calibrate(scores.T, drawn, a, b, a_grid, b_grid, goal, max_sweeps=1)

    if len(experiments.a) > 1:
        return jax.vmap(sweep)(experiments)
    # A batch of one is faster without the extra index that vmap gives to every scatter.
    return jax.lax.map(sweep, experiments)


def _batch_shape(table: Table, runs: int, memory_bytes: float, devices: Devices) -> tuple[int, int]:
    """How many batches run at a time, and how many experiments each holds."""
    classes, rows = table.scores.shape
    spare = memory_bytes - table.rows_used * 16 * classes
    affordable = min(runs, max(1, int(spare // (rows * (6 * classes + 300)))))
    if jax.default_backend() != "cpu":
        return 1, affordable
    # Programs that span several devices must be launched in one order.
    workers = min(affordable, cores()) if devices.mesh.size == 1 else 1
    return workers, max(1, min(affordable // workers, _CPU_BATCH_ROWS // rows))
