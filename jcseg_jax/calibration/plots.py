"""The chart of a batch of calibrations."""

import io
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcseg_jax.calibration.measures import TITLES

BLUE = "#0072b2"
_MOST_NAMES, _LONGEST_NAME = 20, 60


class _Chart(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only after pyplot has drawn one."""
        return to_png(self)


def trade_off(
    rows: Sequence[Mapping[str, Any]],
    settings: Sequence[str],
    prefix: str,
    metrics: Sequence[str],
    argmax: Mapping[str, float],
) -> Figure:
    """The first metric against each of the others, with points named by those `settings`."""
    figure = _Chart(figsize=(5.5 * (len(metrics) - 1), 4.2), layout="constrained")
    first, *others = metrics
    figure.suptitle(f"Points: {', '.join(settings) or 'experiment'}", fontsize=9)
    for axes, other in zip(figure.subplots(1, len(others), squeeze=False)[0], others, strict=True):
        keys = prefix + other, prefix + first
        points = 100 * np.array([[row[key] for key in keys] for row in rows])
        axes.scatter(points[:, 0], points[:, 1], 22, BLUE)
        if argmax:
            axes.scatter(*(100 * argmax[key] for key in keys), c="grey", marker="x", label="argmax")
            axes.legend(fontsize=8)
        label = prefix.replace("_", " ")
        across, up = (TITLES.get(name, name.replace("_", " of class ")) for name in (other, first))
        axes.set(xlabel=f"{label}{across}, %", ylabel=f"{label}{up}, %")
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(0.1)
    figure.draw_without_rendering()  # Where a name fits depends on the layout.
    for axes in figure.axes:
        _name_points(axes, [_name(row, settings) for row in rows])
    return figure


def _name(row: Mapping[str, Any], settings: Sequence[str]) -> str:
    name = ", ".join(_brief(row[key]) for key in settings)
    return name if 0 < len(name) <= _LONGEST_NAME else f"#{row['experiment']}"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_brief(item)}" for key, item in value.items()) + "}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _name_points(axes: Axes, names: Sequence[str]) -> None:
    """The best points come first, and a name that would cover another is left out."""
    at_place = defaultdict[tuple[float, float], list[str]](list)
    for (x, y), name in zip(
        np.array(axes.collections[0].get_offsets()).tolist(), names, strict=True
    ):
        at_place[x, y].append(name)
    places, middle = sorted(at_place, key=sum, reverse=True), np.mean(axes.get_xlim())
    taken: list[Any] = []
    for place in dict.fromkeys([max(places), max(places, key=lambda at: at[::-1]), *places[:200]]):
        name, *equals = at_place[place]
        text = f"{name} (and {len(equals)} more)" if equals else name
        side, shift = ("right", -4) if place[0] > middle else ("left", 4)
        for lift in (4, -10) if len(taken) < _MOST_NAMES else ():
            style: dict[str, Any] = {"ha": side, "fontsize": 7, "in_layout": False}
            note = axes.annotate(text, place, (shift, lift), textcoords="offset points", **style)
            if not (box := note.get_window_extent()).count_overlaps(taken):
                taken.append(box)
                break
            note.remove()


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The report's table has the names that this font cannot draw.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
