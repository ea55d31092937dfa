"""Repeats the validation runs behind the default model, and prints their table.

python -m benchmarks.pages.validation DATA [--only NAME]

DATA holds siftflow/, camvid/, aerial/ and cracks/.
Each variant changes one thing. Every run trains on one part of the training images and is measured
on the rest; no test image is read.
"""

from typing import NamedTuple

from benchmarks.pages.writing import TITLES
from benchmarks.runs import Runs, command_line

SPLITS = {
    "siftflow": ("data.validation_fold=0",),
    # Frames of one video on both sides would flatter every variant, so this is CamVid's own split.
    "camvid": ("data.test={images: val, labels: valannot}",),
    "aerial": ("data.validation_fold=0", "data.holdout=0.33"),
    "cracks": ("data.validation_fold=0", "data.holdout=0.33"),
}


class Variant(NamedTuple):
    title: str
    overrides: tuple[str, ...] = ()
    constants: tuple[tuple[str, str, object], ...] = ()  # a module, a name in it, and its value

    def program(self) -> tuple[str, ...]:
        """Runs `jcseg` with the constants changed."""
        lines = [
            f"import jcseg_jax.{module} as m; m.{name}; m.{name} = {value!r}"
            for module, name, value in self.constants
        ]
        return "-c", "\n".join([*lines, "from jcseg_jax.cli import main; raise SystemExit(main())"])


VARIANTS = {
    "default": Variant("the default"),
    "fused": Variant("with regions (`model: fused`)", ("model=fused",)),
    "lite0": Variant("without DINOv2 (`recipe: fast`)", ("recipe=fast",)),
    "exact": Variant("with `calibration.search: exact`", ("calibration.search=exact",)),
    "native": Variant("with `pixels.scale: 1`", ("pixels.scale=1",)),
    "short": Variant(
        "with a third of the steps",
        constants=(("training.pixels.targets", "_STEPS_FOR_A_MEGAPIXEL", 40),),
    ),
}


def cell(runs: Runs, name: str, key: str) -> str:
    overrides, program = SPLITS[name] + VARIANTS[key].overrides, VARIANTS[key].program()
    found = runs.train(f"{name}_{key}", name, *overrides, program=program)["objectives"]
    return " / ".join(f"{100 * found[m][m]:.1f}" for m in ("class_accuracy", "mean_iou"))


def main() -> None:
    options = command_line("validation", __doc__).parse_args()
    sets = [name for name in TITLES if options.only in name]
    runs = Runs(options.data, options.runs)
    rows = [["", *(TITLES[name] for name in sets)], ["---"] * (1 + len(sets))]
    for key, variant in VARIANTS.items():
        rows.append([variant.title, *(cell(runs, name, key) for name in sets)])
    print("\nClass accuracy / mean IoU on validation images, each calibrated for it:\n")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


if __name__ == "__main__":
    main()
