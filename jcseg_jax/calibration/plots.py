"""The chart of a batch of calibrations, as PNG bytes."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from jcseg_jax.calibration.measures import TITLES

BLUE = "#0072b2"


def trade_off(rows: Sequence[dict[str, Any]], prefix: str, metrics: Sequence[str]) -> bytes:
    """The first metric against each of the others, with a point for each experiment."""
    figure = Figure(figsize=(4.5 * (len(metrics) - 1), 3.8), layout="constrained")
    first, *others = metrics
    for axes, other in zip(figure.subplots(1, len(others), squeeze=False)[0], others, strict=True):
        x, y = ([100 * row[prefix + name] for row in rows] for name in (other, first))
        axes.scatter(x, y, 22, BLUE)
        label = prefix.replace("_", " ")
        across, up = (TITLES.get(name, name.replace("_", " of class ")) for name in (other, first))
        axes.set(xlabel=f"{label}{across}, %", ylabel=f"{label}{up}, %")
        axes.spines[["top", "right"]].set_visible(False)
    return to_png(figure)


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The report's table has the names that this font cannot draw.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
