"""Trains `recipe: accurate` on four data sets, and rewrites docs/results/accurate.md.

python -m benchmarks.pages.accurate DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

from benchmarks.pages.writing import TITLES, write_page
from benchmarks.runs import Runs, command_line
from jcseg_jax import load_backbone


def main() -> None:
    options = command_line("accurate", __doc__).parse_args()
    runs = Runs(options.data, options.runs)
    # Without its weights, the recipe would be measured with another backbone.
    load_backbone("dinov2_small")
    results = {name: runs.train_cold(name, name, "recipe=accurate") for name in TITLES}
    write_page("accurate", results=results)


if __name__ == "__main__":
    main()
