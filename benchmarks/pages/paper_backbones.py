"""Runs the paper's recipes with VGG16 and AlexNet, and rewrites docs/results/paper-backbones.md.

python -m benchmarks.pages.paper_backbones DATA      # DATA holds siftflow/, in the official layout

Finished runs are kept, so an interrupted job carries on.
"""

from pathlib import Path
from typing import Any

from benchmarks.classic_weights import weights_file
from benchmarks.pages.writing import write_page
from benchmarks.runs import Runs, command_line
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import load_dataset

VGG_SIZE, ALEXNET_STEP = 320, 8


def subset(runs: Runs) -> tuple[Path, int]:
    """Links to some training images and all test images, and the number of the former."""
    whole, part = runs.data / "siftflow", runs.folder / "subset"
    splits = load_dataset(DataSettings(format="siftflow", root=whole), runs.folder, 0).splits
    train = splits["train"][::ALEXNET_STEP]
    stems = {Path(example.source).stem for example in train + splits["test"]} | {"TestSet1"}
    for path in whole.rglob("*.*"):
        if path.stem in stems and not (link := part / path.relative_to(whole)).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)
    return part, len(train)


def recipes(runs: Runs, backbone: str, *overrides: str) -> dict[str, dict[str, Any]]:
    """From masks, and then from tags with the same features: by the paper's loss, and by ours."""
    settings = f"features.weights={weights_file(backbone, runs.folder)}", "finetune.steps=0"
    settings += "svm.c=null", "svm.tolerance=0.01"

    def train(name: str, config: str, *own: str) -> dict[str, Any]:
        names = f"{backbone}_{name}", f"paper/{backbone}_{config}"
        return runs.train(*names, *settings, *overrides, *own)

    return {
        "masks": train("full", "full"),
        "tags": train("weak", "weak"),
        "balanced": train("balanced", "weak", "calibration.objective=balanced_hamming"),
    }


def main() -> None:
    options = command_line("paper_backbones", __doc__).parse_args()
    runs = Runs(options.data, options.runs)
    part, images = subset(runs)
    write_page(
        "paper-backbones",
        vgg16=recipes(runs, "vgg16", f"features.size={VGG_SIZE}"),
        alexnet=recipes(runs, "alexnet", f"data.root={part}"),
        size=VGG_SIZE,
        step=ALEXNET_STEP,
        images=images,
    )


if __name__ == "__main__":
    main()
