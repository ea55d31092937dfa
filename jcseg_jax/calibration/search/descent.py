"""Repeats sweeps until nothing changes, for many experiments on one table."""

import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np

from jcseg_jax.calibration.objectives import HITS_ONLY
from jcseg_jax.calibration.search.sweep import Experiment, sweep_batch
from jcseg_jax.calibration.search.tables import Table
from jcseg_jax.runtime.compiler import FOR_SWEEPS, supported
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import Report, silent
from jcseg_jax.runtime.threads import cores

# On a CPU a wider batch only falls out of the cache; cores are filled by threads instead.
_CPU_BATCH_ROWS = 20_000


@dataclass
class SearchResult:
    a: np.ndarray
    b: np.ndarray
    losses: list[float] = field(default_factory=list)  # at the start, then after each sweep
    seconds: float = 0.0  # this experiment's share of the sweeps, without compilation


def descend(
    table: Table,
    experiments: Sequence[Experiment],
    max_sweeps: Sequence[int],
    *,
    exact: bool,
    memory_bytes: float = 4e9,
    devices: Devices = THIS_HOST,
    report: Report = silent,
) -> list[SearchResult]:
    """Runs the experiments in batches of one size, so there is one compilation.

    An experiment that has converged hands its place in the batch to one that is waiting.
    """
    workers, width = _batch_shape(table, len(experiments), memory_bytes, devices)
    results = [SearchResult(np.asarray(e.a), np.asarray(e.b)) for e in experiments]
    waiting = deque(range(len(experiments)))

    def batch_of(members: list[int]) -> Experiment:
        filled = members + members[-1:] * (width - len(members))
        states = [experiments[i]._replace(a=results[i].a, b=results[i].b) for i in filled]
        return jax.tree.map(lambda *leaves: devices.replicate(np.stack(leaves)), *states)

    used = {table.objectives[i] for one in experiments for i in np.flatnonzero(one.blend)}
    hits_only = used <= set(HITS_ONLY)
    compiled = _tuned_sweep().lower(table, batch_of([0]), exact, hits_only).compile()

    def work() -> None:
        while members := _take(waiting, width):
            began = time.perf_counter()
            swept = jax.tree.map(devices.fetch, compiled(table, batch_of(members)))
            seconds = (time.perf_counter() - began) / len(members) / workers
            for slot, index in enumerate(members):
                result, a, b = results[index], swept.a[slot], swept.b[slot]
                moved = (a != result.a).any() or (b != result.b).any()
                result.losses = result.losses or [float(swept.loss_before[slot])]
                result.losses.append(float(swept.loss[slot]))
                result.a, result.b, result.seconds = a, b, result.seconds + seconds
                if moved and len(result.losses) <= max_sweeps[index]:
                    waiting.append(index)
            report(f"loss {swept.loss[0]:.4f}")

    with ThreadPoolExecutor(workers) as pool:
        try:
            for job in [pool.submit(work) for _ in range(workers)]:
                job.result()
        finally:
            # After an interrupt, the workers stop at the end of their sweep.
            max_sweeps = [0] * len(experiments)
            waiting.clear()
    return results


@cache
def _tuned_sweep() -> Any:
    return jax.jit(sweep_batch, static_argnums=(2, 3), compiler_options=supported(FOR_SWEEPS))


def _take(waiting: deque[int], most: int) -> list[int]:
    taken: list[int] = []
    try:
        while len(taken) < most:
            taken.append(waiting.popleft())
    except IndexError:
        pass
    return taken


def _batch_shape(
    table: Table, count: int, memory_bytes: float, devices: Devices
) -> tuple[int, int]:
    """How many batches run at a time, and how many experiments each holds."""
    classes, rows = table.scores.shape
    affordable = min(count, max(1, int(memory_bytes // (rows * (6 * classes + 300)))))
    if jax.default_backend() != "cpu":
        return 1, affordable
    # Programs that span several devices must be launched in one order.
    workers = min(affordable, cores()) if devices.mesh.size == 1 else 1
    return workers, max(1, min(affordable // workers, _CPU_BATCH_ROWS // rows))
