"""The charts of the report, as PNG bytes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from jcseg_jax.calibration.plots import BLUE, to_png

_COLOURS = {"uncalibrated": "#8a8f98", "platt": "#e69f00", "joint": BLUE}
_MOST_NAMED = 60


def accuracy_against_frequency(results: dict[str, dict[str, Any]]) -> bytes:
    figure, axes = _figure(6.4)
    points, has_masks = {}, "mean_iou" in results["joint"]
    measure, unit = ("accuracy", "pixels") if has_masks else ("recall", "images")
    for calibration in ("uncalibrated", "joint"):
        rows = results[calibration]["per_class"]
        x, y = [row[unit] for row in rows.values()], [100 * row[measure] for row in rows.values()]
        axes.scatter(x, y, 22, _COLOURS[calibration], label=calibration, zorder=2)
        points[calibration] = y
    axes.vlines(x, points["uncalibrated"], points["joint"], "#d5d8dc", zorder=1)
    places = zip(rows, zip(x, y, strict=True), strict=True)
    for name, place in places if len(rows) <= _MOST_NAMED else ():
        short = name if len(name) <= 20 else name[:19] + "\N{HORIZONTAL ELLIPSIS}"
        axes.annotate(short, place, (3, 3), textcoords="offset points", size=7, parse_math=False)
    axes.set(xlabel=f"test {unit} of the class", ylabel=f"{measure}, %", ylim=(-3, 106))
    if rows:
        axes.set_xscale("log")
        # Whole decades only, as the ticks between them would overlap.
        axes.set_xlim(10 ** np.floor(np.log10(min(x) / 1.2)), 10 ** np.ceil(np.log10(1.5 * max(x))))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return to_png(figure)


def loss_curve(losses: Sequence[float]) -> bytes:
    figure, axes = _figure(4.2)
    axes.plot(losses, "o-", color=_COLOURS["joint"])
    axes.set(xlabel="step of the search", ylabel="calibration loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return to_png(figure)


def _figure(width: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
