"""An estimate as tables, a chart, and a paragraph for a methods section."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jcseg_jax import __version__
from jcseg_jax.calibration.calibration import to_json
from jcseg_jax.calibration.plots import to_png
from jcseg_jax.data.answers import CANNOT_TELL
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import counted, on_one_line
from jcseg_jax.export.tables import Table, as_csv
from jcseg_jax.sampling.estimate import Estimate
from jcseg_jax.sampling.folder import Facts, SampleFolder
from jcseg_jax.sampling.intervals import Interval
from jcseg_jax.store.atomic import json_bytes

_MOST_GROUPS_IN_WORDS = 4


@dataclass(frozen=True)
class Report:
    estimate: Estimate
    classes: Sequence[str]
    optional: Sequence[int] = ()  # the classes that get no figure unless an answer names them

    @property
    def rows(self) -> list[int]:
        """The classes that get figures."""
        return sorted({*range(len(self.classes))} - ({*self.optional} - {*self.estimate.answers}))

    def files(self, folder: SampleFolder) -> dict[str, bytes]:
        files = {
            "estimate.csv": as_csv([*self.figures(folder.facts)]),
            "estimate.png": self.chart(folder.facts.quantity),
            "methods.txt": self.methods(folder.facts).encode(errors="replace"),
            "answers.csv": as_csv([self.weighted(folder.table())]),
        }
        if differences := [*self.differences()]:
            files["differences.csv"] = as_csv(differences)
        if self.estimate.calibration:
            content = to_json(self.estimate.calibration) | {"origin": folder.facts.origin}
            files["calibration.json"] = json_bytes(content)
        return files

    def summary(self, within: float, facts: Facts) -> str:
        estimate, names = self.estimate, [*map(on_one_line, self.classes)]
        needed = ["unknown" if np.isnan(n) else f"{n:,.0f}" for n in estimate.more_points(within)]
        columns = {
            "class": names,
            "counted": [f"{share:.1%}" for share in estimate.counted_share],
            "share (95% interval)": _each(_percent, estimate.shares),
            f"{facts.quantity}, {facts.quantity_unit}": _each(_amount, estimate.area),
            f"more points for {within:.1%}": needed,
        }
        cells = [[title, *(column[row] for row in self.rows)] for title, column in columns.items()]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        lines.append(f"Accuracy: {_percent(estimate.accuracy)}.")
        if CANNOT_TELL in estimate.answers:
            lines.append(f"Cannot tell: {_percent(estimate.cannot_tell)} of the {facts.quantity}.")
        lines += map(on_one_line, self._about_groups())
        lines.append(
            "A few slips inflate a rare class. Look again where answers.csv differs from the map."
        )
        return "\n".join(lines)

    def figures(self, facts: Facts) -> Iterator[Table]:
        """Of the whole and of each group."""
        for name, part in [("(all)", self.estimate), *self.estimate.groups.items()]:
            yield self._by_class(
                {"group": name} if self.estimate.groups else {},
                counted_share=part.counted_share,
                share=part.share,
                low=part.low,
                high=part.high,
                standard_error=part.shares.error,
                **_columns(facts.quantity, part.area),
                unit=facts.unit,
                **_columns("precision", part.precision),
                **_columns("recall", part.recall),
                **_columns("accuracy", part.accuracy),
                **_columns("cannot_tell", part.cannot_tell),
                points=len(part.points),
            )

    def differences(self) -> Iterator[Table]:
        for first, second in combinations(self.estimate.groups, 2):
            columns = _columns("difference", self.estimate.difference(first, second))
            yield self._by_class({"group": first, "minus": second}, **columns)

    def weighted(self, points: Table) -> Table:
        """The points with all that a survey package needs to check the figures."""
        estimate, names = self.estimate, np.array([*self.classes, "?"], object)
        return {key: column[: len(estimate.points)] for key, column in points.items()} | {
            "answer": names[estimate.answers],
            "predicted": names[estimate.points["predicted"]],
            "stratum": estimate.points["stratum"],
            "weight": estimate.weights,
        }

    def chart(self, quantity: str) -> bytes:
        whole = "(all)" if self.estimate.groups else "estimate"
        parts, count = {whole: self.estimate, **self.estimate.groups}, len(shown := self.rows)
        height = min(1.2 + count * (0.15 + 0.2 * len(parts)), 60)
        figure = Figure(figsize=(7, height), layout="constrained")
        axes, marks = figure.subplots(), list[Any]()
        for index, part in enumerate(parts.values()):
            rows = np.arange(count) + 0.7 * ((index + 0.5) / len(parts) - 0.5)
            share, by_count = 100 * part.share[shown], 100 * part.counted_share[shown]
            reach = 100 * np.abs([part.low, part.high] - part.share)[:, shown]
            marks.append(axes.errorbar(share, rows, xerr=reach, fmt="o", capsize=3))
            (cross,) = axes.plot(by_count, rows, "x", color="grey", clip_on=False)
        axes.set_yticks(range(count), [self.classes[row][:30] for row in shown], parse_math=False)
        axes.set(xlabel=f"share of the {quantity}, %, with its 95% interval")
        axes.set(xlim=(0, None), ylim=(count - 0.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
        names = [name[:30].replace("$", r"\$") for name in (*parts, "counted pixels")]
        figure.legend([*marks, cross], names, loc="outside upper center", ncols=3, frameon=False)
        return to_png(figure)

    def methods(self, facts: Facts) -> str:
        # Windows are one map, and slices are one volume.
        quantity, is_flat = facts.quantity, facts.dimensions == 2
        images = len({Part.named(Path(name))[: 3 if is_flat else 1] for name in facts.images})
        pixel, image = ("pixel", "image") if is_flat else ("voxel", "stack")
        estimate, strata = self.estimate, len(set(self.estimate.points["stratum"]))
        untold = int(np.sum(estimate.answers == CANNOT_TELL))
        about_untold = (
            f"The class could not be told at {counted(untold, 'point')}, standing for "
            f"{_percent(estimate.cannot_tell)} of the {quantity}. The figures are those of the "
            "rest, and the intervals also hold if such points are like others that were predicted "
            "alike. "
        )
        return (
            f"{quantity.title()}s were estimated from {counted(len(estimate.points), pixel)} of "
            f"{counted(images, image)}, drawn at random with jcseg-jax {__version__}. The sample "
            f"had {strata} strata, by {'group, ' * bool(estimate.groups)}"
            "predicted class and expected error, and was spread evenly within each. The points "
            "were listed for labelling in a random order and without their predictions. Shares and "
            f"accuracies are stratified ratio estimates, weighted by {quantity} (Stehman, 2014). "
            "Their 95% intervals are beta quantiles from the stratified variance, with half a "
            f"point added towards each end. {about_untold * bool(untold)}The shares were: "
            f"{self._listed(_percent, estimate.shares)}. The {quantity}s in {facts.quantity_unit} "
            f"were: {self._listed(_amount, estimate.area)}. "
            f"{''.join(f'{sentence} ' for sentence in self._about_groups())}"
            "The overall accuracy of these maps was "
            f"{_percent(estimate.accuracy)}. The intervals cover the sampling of points in these "
            "images, and not wrong labels, the variation between specimens, or the model's "
            "accuracy on other images.\n"
        )

    def _about_groups(self) -> Iterator[str]:
        """Only a few groups fit into sentences. The tables have all."""
        groups = self.estimate.groups
        for name, part in groups.items() if len(groups) <= _MOST_GROUPS_IN_WORDS else ():
            yield f"In {name}, the shares were: {self._listed(_percent, part.shares)}."
        if len(groups) == 2:
            difference = self._listed(_points, self.estimate.difference(*groups))
            yield f"In percentage points, {' minus '.join(groups)} was: {difference}."

    def _listed(self, written: Callable[[Interval], str], by_class: Interval) -> str:
        figures = _each(written, by_class)
        return "; ".join(f"{self.classes[row]} {figures[row]}" for row in self.rows)

    def _by_class(self, leading: dict[str, str], **columns: object) -> Table:
        cells = {**leading, "class": self.classes, **columns}.items()
        count, rows = len(self.classes), self.rows
        return {key: np.broadcast_to(np.array(cell, object), count)[rows] for key, cell in cells}


def _each(written: Callable[[Interval], str], by_class: Interval) -> list[str]:
    return [*map(written, map(Interval, *by_class))]


def _amount(interval: Interval) -> str:
    """With three digits, since the interval shows no more."""
    return "{} ({} to {})".format(*(f"{float(f'{part:.3g}'):,.15g}" for part in interval[:3]))


def _points(interval: Interval) -> str:
    return "{:+.1f} ({:+.1f} to {:+.1f})".format(*interval.times(100))


def _percent(interval: Interval) -> str:
    digits = 1 if interval.high > 0.02 else 2
    value, low, high = (f"{part:.{digits}%}" for part in interval[:3])
    return f"{value} ({low} to {high})"


def _columns(name: str, interval: Interval) -> Table:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}
