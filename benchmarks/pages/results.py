"""Trains the default model and its peers on four data sets, and rewrites docs/results/default.md.

python -m benchmarks.pages.results DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

from typing import Any

from benchmarks.machine import matrix_rate
from benchmarks.pages.writing import TITLES, write_page
from benchmarks.runs import LITE0, Runs, command_line
from jcseg_jax import load_backbone
from jcseg_jax.config.recipes import RECIPES


def decoder(runs: Runs, name: str) -> dict[str, Any]:
    places = f"configs/{name}.yaml", runs.data / name, runs.folder / f"{name}_default"
    return runs.result(f"{name}_decoder", "peers.frozen", "--head=decoder", *places)["decoder"]


def main() -> None:
    options = command_line("results", __doc__).parse_args()
    runs = Runs(options.data, options.runs)
    # Without its weights, the default would be measured with another backbone.
    load_backbone(RECIPES["default"].backbone)
    results = {name: {"default": runs.train_cold(f"{name}_default", name)} for name in TITLES}
    tags = runs.train("tags", "siftflow_weak", cache="cache_siftflow_default")
    for name, own in results.items():
        own["decoder"] = decoder(runs, name)
        own["lite0"] = runs.train_cold(f"{name}_lite0", name, *LITE0)
    write_page("default", results=results, tags=tags, gigaflops=matrix_rate() / 1e9)


if __name__ == "__main__":
    main()
