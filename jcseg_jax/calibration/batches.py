"""The results of a batch of calibration experiments."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.measures import PIXEL_METRICS, TAG_METRICS
from jcseg_jax.store.atomic import write_bytes
from jcseg_jax.store.records import csv_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BatchResult:
    """What `calibrate_batch` gives.

    Attributes:
        rows: A dict for each experiment, ready for `pandas.DataFrame`.
        calibrations: Each experiment's.
        varied: The keys of `rows` that hold the experiments' settings.
        argmax: The `test_` columns without any calibration, if there are test scores.
    """

    rows: list[dict[str, Any]]
    calibrations: list[Calibration]
    varied: list[str]
    argmax: dict[str, float]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes `rows` as a table.

        Args:
            path: The file to write.

        Example:
            batch.to_csv("sweep.csv")
        """
        write_bytes(Path(path), csv_of(self.rows))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A figure of class accuracy against the other metrics; on test scores if there are any.

        With floors, it shows the first such class's precision against its recall. Each point is
        named by its settings, as far as there is room.

        Args:
            path: A file to write it to as well, as a PNG.

        Example:
            batch.plot().savefig("sweep.pdf")
        """
        from jcseg_jax.calibration.plots import to_png, trade_off  # Matplotlib is slow to import.

        keys, prefix = self.rows[0], "test_" if self.argmax else ""
        metrics = PIXEL_METRICS if f"{prefix}mean_iou" in keys else TAG_METRICS
        floored = [key for key in keys if key.startswith(("precision_", "recall_"))]
        differing = [key for key in self.varied if len({repr(row[key]) for row in self.rows}) > 1]
        figure = trade_off(self.rows, differing, prefix, floored[:2] or metrics, self.argmax)
        if path is not None:
            write_bytes(Path(path), to_png(figure))
        return figure
