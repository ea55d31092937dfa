"""The table of a cross-validation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import mean, stdev
from typing import Any

from jcseg_jax.calibration.measures import TITLES
from jcseg_jax.errors import abridged

_NO_METRICS = ("fold", "calibration", "train_images", "test_images")


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """What `cross_validate` gives. It prints as the table of the joint calibration.

    Attributes:
        rows: A dict for each fold and calibration, ready for `pandas.DataFrame`. It has `fold`,
            `calibration`, `train_images`, `test_images` and the metrics of `read_metrics`.
        cautions: What limits a fold's figures, such as sparse masks.
    """

    rows: list[dict[str, Any]]
    cautions: Sequence[str] = ()

    @property
    def summary(self) -> list[dict[str, Any]]:
        """For each calibration, a row whose `fold` is "mean" and one whose `fold` is "std".

        That is the sample standard deviation. A class's figures are of the folds that have it.
        """
        columns = defaultdict[str, defaultdict[str, list[float]]](lambda: defaultdict(list))
        for row in self.rows:
            for key in row:
                if key not in _NO_METRICS and not _is_bound(key):
                    columns[row["calibration"]][key].append(row[key])
        return [
            {"fold": name, "calibration": calibration}
            | {key: measure(values) for key, values in metrics.items() if len(values) >= fewest}
            for calibration, metrics in columns.items()
            for name, measure, fewest in (("mean", mean, 1), ("std", stdev, 2))
        ]

    def __repr__(self) -> str:
        *folds, middle, spread = (
            r for r in self.rows + self.summary if r["calibration"] == "joint"
        )
        keys = [key for key in TITLES if all(key in row for row in folds)]
        lines = ["fold  trained  tested" + "".join(f"{TITLES[key]:>16}" for key in keys)]
        for row in (*folds, middle, spread):
            counts = f"{row.get('train_images', ''):>9}{row.get('test_images', ''):>8}"
            cells = "".join(f"{100 * row[key]:>16.1f}" for key in keys)
            lines.append(f"{row['fold']:<4}{counts}{cells}")
        lines.append("Images or windows of maps, and percent. std is the standard deviation.")
        sizes = (key for key in middle if key.startswith(("pixels/", "images/")))
        if rare := [key.partition("/")[2] for key in sizes if not all(key in row for row in folds)]:
            lines.append(f"Absent from some folds, so left out of their means: {abridged(rare)}.")
        return "\n".join([*lines, *self.cautions[:1]])


def _is_bound(key: str) -> bool:
    """Of a fold's interval, whose mean would be no interval."""
    return "/" not in key and key.endswith(("_low", "_high"))
