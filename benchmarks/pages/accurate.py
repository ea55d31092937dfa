"""Trains `recipe: accurate` on four data sets, and rewrites docs/results/accurate.md.

python -m benchmarks.pages.accurate DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running.
"""

from benchmarks.finished import Rows
from benchmarks.pages.writing import TITLES, write_page
from benchmarks.runs import Runs, command_line
from jcseg_jax import load_backbone


def main() -> None:
    options = command_line("accurate", __doc__).parse_args()
    runs, rows = Runs(options.data, options.runs), Rows("accurate", options.only)
    # Without its weights, the recipe would be measured with another backbone.
    load_backbone("dinov2_small")
    results = {own: rows.get(own, runs.train_cold, own, own, "recipe=accurate") for own in TITLES}
    write_page(rows, results=results)


if __name__ == "__main__":
    main()
