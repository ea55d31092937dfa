"""Trains our four models and three peers on four data sets, and rewrites docs/results.md.

python -m benchmarks.results DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

from typing import Any

from benchmarks.machine import matrix_rate
from benchmarks.pages import TITLES, write_page
from benchmarks.runs import Runs, command_line

UNET_MINUTES = 20
# Longer training of the pixel head, to see whether it reaches the U-Net.
MORE_STEPS = 6000


def pixels_alone(runs: Runs, name: str) -> dict[str, Any]:
    """The fused run's cache holds this very head."""
    return runs.train(f"{name}_pixels", name, "model=pixels", cache=f"cache_{name}_fused")


def peers(runs: Runs, name: str) -> dict[str, Any]:
    places = f"configs/{name}.yaml", runs.data / name, runs.folder / f"{name}_fused"
    return runs.result(f"{name}_peers", "torch_peers", *places)


def main() -> None:
    options = command_line("results", __doc__).parse_args()
    runs = Runs(options.data, options.runs)
    results = {name: {"fused": runs.train_cold(f"{name}_fused", name)} for name in TITLES}
    for name, own in results.items():
        own |= {"pixels": pixels_alone(runs, name)} | peers(runs, name)
    for name, own in results.items():
        own["regions"] = runs.train(f"{name}_regions", name, "model=regions")
    for name, own in results.items():
        own["accurate"] = runs.train_cold(f"{name}_accurate", name, "recipe=accurate")
    camvid = "configs/camvid.yaml", runs.data / "camvid"
    write_page(
        "results",
        results=results,
        gigaflops=matrix_rate() / 1e9,
        unet=runs.result("camvid_unet", "torch_unet", *camvid, UNET_MINUTES),
        unet_minutes=UNET_MINUTES,
        longer=runs.train_cold(
            "camvid_longer", "camvid", "model=pixels", f"pixels.steps={MORE_STEPS}"
        ),
        more_steps=MORE_STEPS,
    )


if __name__ == "__main__":
    main()
