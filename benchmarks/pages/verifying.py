"""Simulates the answers to samples of points, and rewrites docs/results/verifying.md.

python -m benchmarks.pages.verifying DATA

DATA holds aerial/, cracks/, camvid/, nuclei/ and neurons/.
"""

from collections.abc import Iterable
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import verifying
from benchmarks.pages.writing import TITLES, require_all, start_page, write_page
from benchmarks.runs import ROOT
from benchmarks.strokes.trials import SETS

SEEDS = 3


def averaged(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {key: averaged([row[key] for row in rows]) for key in rows[0]}
    return np.mean(rows, axis=0).tolist()


def worth_of(rows: Iterable[dict[str, Any]], peer: str) -> float:
    return geometric_mean((row[peer] / row["ours"]["error"]) ** 2 for row in rows)


def plot(sets: dict[str, Any]) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    errors, gains = figure.subplots(1, 2)
    counts = sorted([*verifying.CURVE, verifying.POINTS])
    for name, row in sets.items():
        curve = [row.get(f"from_{count}", row["ours"]) for count in counts]
        errors.plot(counts, [point["error"] for point in curve], "o-")
        gains.plot(counts, [point["gain"] for point in curve], "o-", label=TITLES.get(name, name))
    errors.set(ylabel="error of a class's area, percent", ylim=(0, None))
    gains.set(ylabel="mean IoU gained by the calibration")
    for axes in (errors, gains):
        axes.set(xlabel="answered points")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/results/verifying.png", dpi=90)


def main() -> None:
    runs, rows = start_page("verifying", __doc__)
    runs.folder.mkdir(parents=True, exist_ok=True)
    trials = {
        name: [
            rows.get(f"{name}_{seed}", verifying.measure, runs.data, runs.folder, name, seed)
            for seed in range(SEEDS)
        ]
        for name in SETS
    }
    require_all(rows)
    sets = {name: averaged(seeds) for name, seeds in trials.items()}
    plot(sets)
    write_page(rows, sets=sets, worth_of=worth_of)


if __name__ == "__main__":
    main()
