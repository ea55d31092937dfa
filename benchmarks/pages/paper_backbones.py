"""Runs the paper's recipes with VGG16 and AlexNet, and rewrites docs/results/paper-backbones.md.

python -m benchmarks.pages.paper_backbones DATA      # DATA holds siftflow/, in the official layout
"""

from pathlib import Path
from typing import Any

from benchmarks.alexnet_weights import alexnet_file
from benchmarks.finished import Rows
from benchmarks.pages.paper import CS, Study
from benchmarks.pages.writing import start_page, write_page
from benchmarks.paired import gain, resampled
from benchmarks.runs import Runs
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import load_dataset

VGG_SIZE, VGG_LARGE, ALEXNET_STEP = 320, 608, 8


def subset(runs: Runs) -> Path:
    """Links to some training images and all test images."""
    whole, part = runs.data / "siftflow", runs.folder / "subset"
    splits = load_dataset(DataSettings(format="siftflow", root=whole), runs.folder, 0).splits
    train = splits["train"][::ALEXNET_STEP]
    stems = {Path(example.source).stem for example in train + splits["test"]} | {"TestSet1"}
    for path in whole.rglob("*.*"):
        if path.stem in stems and not (link := part / path.relative_to(whole)).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)
    return part


def scored(runs: Runs, name: str, config: str, *overrides: str) -> dict[str, Any]:
    metrics = runs.train(name, f"paper/{config}", "save_scores=true", *overrides)
    return metrics | {"resampled": resampled(runs.folder / name)}


def recipes(
    runs: Runs, rows: Rows, title: str, backbone: str, *sizing: str
) -> dict[str, dict[str, Any]]:
    """From masks, and then from tags with the same features: by the paper's loss, and by ours."""

    def train(name: str, config: str, *overrides: str) -> dict[str, Any]:
        inputs = [*sizing]
        if backbone == "alexnet":
            inputs = [f"data.root={subset(runs)}", f"features.weights={alexnet_file(runs.folder)}"]
        return scored(runs, name, f"{backbone}_{config}", *inputs, "finetune.steps=0", *overrides)

    kinds = {"masks": ("full",), "tags": ("weak",)}
    kinds["balanced"] = "weak", "calibration.objective=balanced_hamming"
    return {
        kind: rows.get(name := f"{title}_{kind}", train, name, *own) for kind, own in kinds.items()
    }


def main() -> None:
    runs, rows = start_page("paper-backbones", __doc__)
    study, size = Study(runs, rows), f"features.size={VGG_SIZE}"
    results = {
        "tuned": rows.get("vgg16_tuned", scored, runs, "vgg16_tuned", "vgg16_full"),
        "vgg16_large": recipes(runs, rows, "vgg16_large", "vgg16", f"features.size={VGG_LARGE}"),
        "alexnet": recipes(runs, rows, "alexnet", "alexnet"),
        "vgg16": recipes(runs, rows, "vgg16", "vgg16", size),
    }
    by_c = {c: study.at_c(f"vgg16_c_{c:f}", "vgg16", c, size) for c in CS}
    sizes = {"size": VGG_SIZE, "large": VGG_LARGE, "step": ALEXNET_STEP}
    write_page(rows, **results, **sizes, by_c=by_c, gain=gain)


if __name__ == "__main__":
    main()
