"""Times one sweep, and a batch of them, beside the paper's algorithm.

python -m benchmarks.races.sweeps OUTPUT.json      # on generated forests of SIFT Flow's size
"""

import json
import sys
import time
from pathlib import Path
from statistics import fmean

import jax
import numpy as np

from benchmarks.forests import generated
from benchmarks.machine import first_and_best, limits, seconds
from benchmarks.peers import paper_algorithm
from benchmarks.races.race import Race, require
from jcseg_jax import Calibration
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.descent import CoordinateDescent
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.joint.descent import A_START
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.runtime.progress import silent

BATCH = 64


def table_of(rows: list[ImageScores]) -> CalibrationData:
    return CalibrationData(rows, [*map(str, range(rows[0].scores.shape[1]))], memory_gb=8)


def sweeps(data: CalibrationData, count: int) -> list[Calibration]:
    """One sweep from each of so many starts, of which the first is the paper's."""
    objective = "hamming" if data.weak else "class_accuracy"
    experiments = [
        CalibrationSettings(objective=objective, a_start=start, max_sweeps=1)
        for start in np.linspace(A_START, -2, count).tolist()
    ]
    return list(CoordinateDescent(exact=False, scaled=False)(data, experiments, silent))


def race(rows: list[ImageScores], packed: paper_algorithm.Packed, truth: np.ndarray) -> Race:
    data = table_of(rows)
    table = data.table
    first = seconds(lambda: sweeps(data, 1))
    paper_algorithm.loss(packed, paper_algorithm.start(len(table.scores)), truth)
    runs, spent = [], []
    # Means, since the fastest of many short sweeps would be compared with one long one's average.
    for _ in range(3):
        runs += [sweeps(data, 1)[0] for _ in range(40)]
        began = time.perf_counter()
        theirs = paper_algorithm.sweep(packed, truth)
        spent.append(time.perf_counter() - began)
    own, peer, ours = fmean(run.search_seconds for run in runs), fmean(spent), runs[0].losses[-1]
    evidence = require(abs(ours / theirs - 1) < 1e-4, f"loss {ours:.5f} against {theirs:.5f}")
    # The table, the scores a second time, and the suffix maxima written and read.
    arrays = [leaf for leaf in jax.tree.leaves((table.scores, table.truth)) if np.ndim(leaf)]
    traffic = sum(array.nbytes for array in arrays) + 4 * table.scores.nbytes
    return Race(own, peer, first - own, evidence, traffic=traffic)


def races(rows: list[ImageScores], packed: paper_algorithm.Packed) -> dict[str, Race]:
    """From masks. The peer fills all cores with one sweep, so a batch takes it as many."""
    single, data, found = race(rows, packed, packed.pixels.sum(axis=0)), table_of(rows), []
    alone = sweeps(data, 1)[0].losses[-1]
    first, own = first_and_best(lambda: found.append(sweeps(data, BATCH)), 2)
    ours = found[0][0].losses[-1]
    evidence = require(ours == alone, f"the first's loss is {ours:.5f}, as it is alone")
    batch = Race(own, BATCH * single.peer, max(first - own, 0), evidence, 0, BATCH * single.traffic)
    return {"a sweep": single, f"a sweep of {BATCH} experiments": batch}


def main() -> None:
    reuse_large_buffers()
    found, machine = races(*generated()), limits()
    rows = {
        f"{name} on generated forests, the paper's algorithm": race.as_row(*machine)
        for name, race in found.items()
    }
    Path(sys.argv[1]).write_text(json.dumps(rows))


if __name__ == "__main__":
    main()
