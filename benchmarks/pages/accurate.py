"""Trains `recipe: accurate` on four data sets, and rewrites docs/results/accurate.md.

python -m benchmarks.pages.accurate DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running.
"""

from benchmarks.pages.writing import TITLES, start_page, write_page
from benchmarks.runs import require_weights


def main() -> None:
    runs, rows = start_page("accurate", __doc__)
    require_weights("accurate")
    results = {own: rows.get(own, runs.train_cold, own, own, "recipe=accurate") for own in TITLES}
    write_page(rows, results=results)


if __name__ == "__main__":
    main()
