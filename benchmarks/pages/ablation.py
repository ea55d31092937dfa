"""Measures what each automatic choice gains and costs, and rewrites docs/results/ablation.md.

python -m benchmarks.pages.ablation DATA   # DATA holds a folder for each of `SETS`

The choices that lost are gone from the package, so this measures `COMMIT`, which it checks out
beside the runs. No test image is read.
"""

import json
import os
import subprocess
from typing import Any, NamedTuple

from benchmarks.pages.validation import SPLITS
from benchmarks.pages.writing import TITLES, start_page, write_page
from benchmarks.runs import ROOT, Runs, measure

COMMIT = "134aa84"
MEDICAL = ("BTCV", "CHAOS", "HipXRay", "OCTA500", "PAXRay", "PanDental")


class Trial(NamedTuple):
    config: str
    folder: str
    thinning: int  # as `races/choices.py` takes it
    overrides: tuple[str, ...]


def without_test(folder: str, images: str, labels: str, *overrides: str) -> Trial:
    train = f"data.train={{images: {images}, labels: {labels}}}"
    return Trial("nuclei", folder, 0, (train, "data.test=null", *overrides))


SETS = {
    "siftflow": Trial("siftflow", "siftflow", 4, SPLITS["siftflow"]),
    "camvid": Trial("camvid", "camvid", 0, SPLITS["camvid"]),
    "aerial": Trial("aerial", "aerial", 0, SPLITS["aerial"]),
    "cracks": Trial("cracks", "cracks", 1, SPLITS["cracks"]),
    "nuclei": Trial("nuclei", "nuclei", 0, SPLITS["cracks"]),
    "neurons": without_test(
        "neurons",
        "stack.tif",
        "labels.tif",
        "data.classes=[interior, membrane, glia, mitochondrion, synapse]",
    ),
    "landsat": without_test(
        "landsat", "LE70220491999322EDC01_stack.gtif", "training_data.shp", "data.format=geo"
    ),
    **{
        task: without_test(
            f"strokes/{task}",
            "images",
            "masks",
            "data.classes={rest: 1, object: 2}",
            "data.holdout=0.4",
        )
        for task in MEDICAL
    },
    "demo": Trial("demo", "", 0, ("data.validation_fold=0",)),
}


def at_commit(runs: Runs, name: str, race: str, before: tuple = (), after: tuple = ()) -> Any:
    """What `races/RACE.py BEFORE OUTPUT.json AFTER` writes with that commit's package."""
    output, code = runs.folder / f"{name}.json", runs.folder / COMMIT
    if not output.exists():
        if not code.exists():
            subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, code], check=True)
        subprocess.run(["git", "checkout", "--quiet", COMMIT], cwd=code, check=True)
        script, env = ROOT / f"benchmarks/races/{race}.py", os.environ | {"PYTHONPATH": str(code)}
        measure(script, *before, output, *after, cwd=code, env=env)
    return json.loads(output.read_text())


def choices(runs: Runs, name: str) -> Any:
    config, folder, thinning, overrides = SETS[name]
    root = (f"data.root={runs.data / folder}",) if folder else ()
    return at_commit(runs, name, "choices", (f"configs/{config}.yaml", thinning), root + overrides)


def main() -> None:
    runs, rows = start_page("ablation", __doc__)
    titles = TITLES | {"landsat": "Landsat"}
    write_page(
        rows,
        sets={titles.get(name, name): rows.get(name, choices, runs, name) for name in SETS},
        paths=rows.get("fast_paths", at_commit, runs, "fast_paths", "fast_paths"),
        commit=COMMIT,
    )


if __name__ == "__main__":
    main()
