"""Trains every model in docs/results/paper.md and rewrites that page.

python -m benchmarks.pages.paper DATA      # DATA holds siftflow/ and camvid/
"""

import csv
import shutil
from typing import Any

from benchmarks.pages.writing import write_page
from benchmarks.runs import ROOT, Runs, command_line, measure

FINETUNE_STEPS = 1500
FH_SCALES = (50, 150, 450)
PAPERS_WEAK = ("calibration.objective=hamming", "svm.self_training=false")


def recipes(runs: Runs) -> dict[str, Any]:
    results = {}
    for suffix, overrides in (("", ()), ("_accurate", ("recipe=accurate",))):
        for config in ("siftflow", "siftflow_weak", "siftflow_iou", "camvid"):
            if suffix or config != "camvid":
                results[config + suffix] = runs.train(config + suffix, config, *overrides)
    return results


def ablations(runs: Runs) -> dict[str, Any]:
    single = "regions.method=felzenszwalb"
    # A smaller canvas keeps the search for the scale short.
    validation = single, "data.validation_fold=0", "features.zoom=0.75"
    scales = {
        scale: runs.train(f"fh_{scale}", "siftflow", *validation, f"regions.scale={scale}")
        for scale in FH_SCALES
    }
    accuracies = {scale: run["test"]["joint"]["class_accuracy"] for scale, run in scales.items()}
    best = max(accuracies, key=accuracies.__getitem__)
    return {
        "fh_validation": accuracies,
        "fh_scale": best,
        "fh": runs.train("fh", "siftflow", single, f"regions.scale={best}"),
        "paper_samples": runs.train("paper_samples", "siftflow", "svm.samples=paper"),
        "paper_weak": runs.train("paper_weak", "siftflow_weak", *PAPERS_WEAK),
        "finetuned": runs.train("finetuned", "siftflow", f"finetune.steps={FINETUNE_STEPS}"),
        "finetuned_iou": runs.train(
            "finetuned_iou", "siftflow_iou", f"finetune.steps={FINETUNE_STEPS}"
        ),
        "recalibrated": runs.train(
            "recalibrated", "siftflow", "calibration.objective=mean_iou", "save_scores=true"
        ),
    }


def sweep(runs: Runs, name: str) -> list[dict[str, str]]:
    output, scores = runs.folder / name, runs.folder / "recalibrated" / "scores"
    if not (output / "sweep.csv").exists():
        places = f"scores={scores / 'train'}", f"test_scores={scores / 'test'}", f"output={output}"
        measure("-m", "jcseg_jax", "sweep", "--config", f"configs/{name}.yaml", "--set", *places)
    return list(csv.DictReader((output / "sweep.csv").read_text().splitlines()))


def main() -> None:
    options = command_line("paper", __doc__).parse_args()
    runs = Runs(options.data, options.runs, ("model=regions",))
    values = recipes(runs) | ablations(runs)
    starts = sweep(runs, "sweep_starts")
    sweep(runs, "sweep_objectives")
    shutil.copy(runs.folder / "sweep_objectives" / "sweep.png", ROOT / "docs/results/trade_off.png")

    def accuracy(run: dict[str, Any], calibration: str = "joint") -> float:
        return round(100 * run["test"][calibration]["class_accuracy"], 1)

    def span(column: str, factor: float = 1, digits: int = 3) -> str:
        found = [factor * float(row[column]) for row in starts]
        return f"{min(found):.{digits}f} to {max(found):.{digits}f}"

    write_page(
        "paper",
        **values,
        accuracy=accuracy,
        span=span,
        starts=len(starts),
        finetune_steps=FINETUNE_STEPS,
    )


if __name__ == "__main__":
    main()
