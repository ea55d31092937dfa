"""Trains three models and two peers on EfficientNet-Lite0, and rewrites docs/results/lite0.md.

python -m benchmarks.pages.lite0 DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

from typing import Any

from benchmarks.machine import matrix_rate
from benchmarks.pages.writing import TITLES, write_page
from benchmarks.runs import LITE0, Runs, command_line


def pixels_alone(runs: Runs, name: str) -> dict[str, Any]:
    """The fused run's cache holds this very head."""
    return runs.train(f"{name}_pixels", name, "model=pixels", cache=f"cache_{name}_fused")


def peers(runs: Runs, name: str) -> dict[str, Any]:
    places = f"configs/{name}.yaml", runs.data / name, runs.folder / f"{name}_fused"
    return runs.result(f"{name}_peers", "peers.frozen", *places)


def main() -> None:
    options = command_line("lite0", __doc__).parse_args()
    runs = Runs(options.data, options.runs, LITE0)
    results = {name: {"fused": runs.train_cold(f"{name}_fused", name)} for name in TITLES}
    for name, own in results.items():
        own |= {"pixels": pixels_alone(runs, name)} | peers(runs, name)
    for name, own in results.items():
        own["regions"] = runs.train(f"{name}_regions", name, "model=regions")
    write_page("lite0", results=results, gigaflops=matrix_rate() / 1e9)


if __name__ == "__main__":
    main()
