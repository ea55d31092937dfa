"""Tests the paper's five findings, and rewrites docs/results/paper.md.

python -m benchmarks.pages.paper DATA      # DATA holds siftflow/
"""

import csv
import shutil
from dataclasses import dataclass
from typing import Any

from benchmarks.finished import Rows
from benchmarks.pages.writing import start_page, write_page
from benchmarks.paired import gain, resampled
from benchmarks.runs import ROOT, Runs, measure

CS = (1e-6, 1e-5, 1e-4, 1e-3)
FH_SCALES = (50, 150, 450)
FINETUNE_STEPS, SEEDS = 4000, (0, 1, 2)
# What each kind of features changes in the config.
FEATURES = {"box": (), "surroundings": ("features.crop=null",)}
_SINGLE = "regions.method=felzenszwalb"


def with_c(c: float) -> tuple[str, ...]:
    # At a high C, the solver's bound overstates the distance to the minimum many times.
    return f"svm.c={c:f}", f"svm.tolerance={1 if c >= 1e-4 else 0.01}"


@dataclass(frozen=True)
class Study:
    runs: Runs
    rows: Rows

    def train(self, name: str, config: str, *overrides: str) -> Any:
        return self.runs.train(name, f"paper/lite0_{config}", *overrides)

    def tested(self, name: str, config: str, *overrides: str) -> Any:
        def run() -> Any:
            self.train(name, config, "save_scores=true", *overrides)
            return resampled(self.runs.folder / name)

        return self.rows.get(name, run)

    def at_c(self, name: str, backbone: str, c: float, *overrides: str) -> Any:
        places = f"data.root={self.runs.data / 'siftflow'}", f"cache={self.runs.folder / 'cache'}"
        arguments = f"configs/paper/{backbone}_weak.yaml", *places, *with_c(c), *overrides
        return self.rows.get(name, lambda: self.runs.result(name, "races.choosing_c", *arguments))

    def regions(self, kind: str) -> dict[str, Any]:
        """Selective Search, and Felzenszwalb's regions at the scale that validates best."""

        def validated(scale: int) -> Any:
            name = f"{kind}_scale_{scale}"
            own = *FEATURES[kind], _SINGLE, f"regions.scale={scale}", "data.validation_fold=0"
            return self.rows.get(
                name, lambda: self.train(name, "full", *own)["test"]["joint"]["class_accuracy"]
            )

        found = {"search": self.tested(f"{kind}_search", "full", *FEATURES[kind]), "single": None}
        scales = {scale: validated(scale) for scale in FH_SCALES}
        if all(scales.values()):
            best = max(scales, key=scales.__getitem__)
            own = *FEATURES[kind], _SINGLE, f"regions.scale={best}"
            found |= {"scale": best, "single": self.tested(f"{kind}_single", "full", *own)}
        return found

    def sweep(self, name: str) -> list[dict[str, str]]:
        self.train("box_search", "full", "save_scores=true")
        output, scores = self.runs.folder / name, self.runs.folder / "box_search" / "scores"
        places = f"scores={scores / 'train'}", f"test_scores={scores / 'test'}", f"output={output}"
        config = "--config", f"configs/{name}.yaml", "--set", "overwrite=true"
        measure("-m", "jcseg_jax", "sweep", *config, *places)
        return list(csv.DictReader((output / "sweep.csv").read_text().splitlines()))

    def starts(self) -> list[float]:
        """It also draws the picture of the objectives' blends."""
        self.sweep("sweep_objectives")
        picture = self.runs.folder / "sweep_objectives" / "sweep.png"
        shutil.copy(picture, ROOT / "docs" / "results" / "trade_off.png")
        return [float(row["test_class_accuracy"]) for row in self.sweep("sweep_starts")]


def main() -> None:
    study = Study(*start_page("paper", __doc__))
    steps = f"finetune.steps={FINETUNE_STEPS}"
    write_page(
        study.rows,
        tags=study.tested("tags_hamming", "weak"),
        balanced=study.tested("tags_balanced", "weak", "calibration.objective=balanced_hamming"),
        high_c={
            "tags": study.tested("tags_high_c", "weak", *with_c(CS[-1])),
            "masks": study.tested("box_high_c", "full", *with_c(CS[-1])),
        },
        by_c={c: study.at_c(f"tags_c_{c:f}", "lite0", c) for c in CS},
        boxes_from_tags=study.at_c("tags_box", "lite0", CS[-1], "features.crop=64"),
        regions={kind: study.regions(kind) for kind in FEATURES},
        starts=study.rows.get("box_starts", study.starts),
        tuned=[study.tested(f"tuned_{seed}", "full", steps, f"seed={seed}") for seed in SEEDS],
        steps=FINETUNE_STEPS,
        scales=FH_SCALES,
        gain=gain,
    )


if __name__ == "__main__":
    main()
