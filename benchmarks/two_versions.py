"""Trains and tests the default with two versions of the code in turns, and prints the ratios.

python -m benchmarks.two_versions DATA BEFORE AFTER [--only NAME] [--rounds 1] [--runs FOLDER]

DATA holds siftflow/, camvid/, aerial/ and cracks/. BEFORE and AFTER are checkouts of the
repository, whose dependencies must be installed and whose weights downloaded. Every run starts
from an empty cache, also for Numba's code. Finished runs in FOLDER are used again. Nothing else
should be running.
"""

import json
import os
import shutil
import statistics
from pathlib import Path
from typing import Any

from benchmarks.runs import command_line, measure

SETS = ("demo", "cracks", "aerial", "camvid", "siftflow")
VERSIONS = ("before", "after")


def train_cold(code: Path, name: str, data: Path, output: Path) -> dict[str, Any]:
    """The run's metrics and its cost."""
    cache, cost = output.with_name("cache"), output / "cost.json"
    if not cost.exists():
        shutil.rmtree(cache, ignore_errors=True)
        settings = [f"output={output}", f"cache={cache}", "overwrite=true"]
        settings += [] if name == "demo" else [f"data.root={data / name}"]
        command = "-m", "jcseg_jax", "train", "--config", f"configs/{name}.yaml", "--set", *settings
        variables = {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(cache / "numba")}
        cost.write_text(json.dumps(measure(*command, cwd=code, env=os.environ | variables)))
        shutil.rmtree(cache)
    return json.loads((output / "metrics.json").read_text()) | json.loads(cost.read_text())


def figures(runs: list[dict[str, Any]]) -> dict[str, float]:
    """The medians over one version's rounds."""
    rounds = [
        {
            "seconds": run["wall"],
            "CPU seconds": run["cpu"],
            "mean IoU, joint": 100 * run["test"]["joint"]["mean_iou"],
            "mean IoU, calibrated for it": 100 * run["objectives"]["mean_iou"]["mean_iou"],
        }
        | {f"seconds of {stage}": seconds for stage, seconds in run["seconds"].items()}
        for run in runs
    ]
    return {key: statistics.median(row[key] for row in rounds) for key in rounds[0]}


def main() -> None:
    parser = command_line("two_versions", __doc__)
    for version in VERSIONS:
        parser.add_argument(version, type=lambda text: Path(text).resolve())
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    for name in (name for name in SETS if options.only in name):
        runs: dict[str, list[dict[str, Any]]] = {version: [] for version in VERSIONS}
        for index in range(options.rounds):
            # The order turns, so that a drift in the machine's speed favours neither.
            for version in VERSIONS[:: -1 if index % 2 else 1]:
                output = options.runs / f"{name}_{version}_{index}"
                runs[version].append(train_cold(vars(options)[version], name, options.data, output))
        before, after = map(figures, runs.values())
        print(f"\n| {name} | before | after | change |\n| --- | --- | --- | --- |")
        for key, old in before.items():
            new = after.get(key, 0.0)
            change = f"{new - old:+.1f}" if "IoU" in key else f"{new / max(old, 1e-3):.2f}x"
            print(f"| {key} | {old:.1f} | {new:.1f} | {change} |", flush=True)


if __name__ == "__main__":
    main()
