"""Times `fit` on strokes in three images up to its first prediction, with two versions in turns.

python -m benchmarks.first_prediction DATA BEFORE AFTER [--only TASK] [--rounds 3]

DATA holds strokes/. BEFORE and AFTER are checkouts of the repository, whose dependencies must be
installed and whose weights downloaded. Each run is a new process with an empty cache, and its
time includes the imports. Nothing else should be running.
"""

import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.runs import command_line, measure
from benchmarks.strokes.trials import TUNING_TASKS
from benchmarks.two_versions import VERSIONS

PROGRAM = """
import sys
import numpy as np
from PIL import Image
from jcseg_jax import fit

task, cache = sys.argv[1:]
images = [Image.open(f"{task}/images/{index}.png") for index in range(4)]
strokes = [np.array(Image.open(f"{task}/strokes_1/{index}.png")) for index in range(3)]
fit(images[:3], strokes, {"rest": 1, "object": 2}, void=0, cache=cache).predict(images[3])
"""


def cost(code: Path, task: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        path = os.pathsep.join([str(code), os.environ.get("PYTHONPATH", "")])
        variables = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": f"{cache}/numba"}
        return measure("-c", PROGRAM, task, cache, cwd=code, env=os.environ | variables)


def main() -> None:
    parser = command_line("first_prediction", __doc__)
    for version in VERSIONS:
        parser.add_argument(version, type=lambda text: Path(text).resolve())
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| task | seconds | before | after | ratio |\n| --- | --- | --- | --- | --- |")
    for task in (task for task in TUNING_TASKS if options.only in task):
        runs: dict[str, list[dict[str, float]]] = {version: [] for version in VERSIONS}
        for index in range(options.rounds):
            for version in VERSIONS[:: -1 if index % 2 else 1]:
                runs[version].append(cost(vars(options)[version], options.data / "strokes" / task))
        for kind in ("wall", "cpu"):
            old, new = (statistics.median(run[kind] for run in runs[name]) for name in VERSIONS)
            print(f"| {task} | {kind} | {old:.1f} | {new:.1f} | {new / old:.2f} |", flush=True)


if __name__ == "__main__":
    main()
