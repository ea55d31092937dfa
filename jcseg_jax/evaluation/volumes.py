"""The figures of each test volume, and their means as medical papers give them."""

from collections.abc import Sequence
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.calibration.measures import overall
from jcseg_jax.errors import counted


class Volume(NamedTuple):
    name: str
    slices: int  # that were tested
    counts: np.ndarray  # as `pixel_counts`
    objects: np.ndarray | None  # matches, true and found ones, if its masks number them in 3D


def volume_metrics(
    volumes: Sequence[Volume], classes: Sequence[str], background: int
) -> dict[str, Any]:
    """Each class's Dice is averaged over the volumes, and then over the classes but the background.

    As in nnU-Net, a class is left out where it is neither true nor predicted.
    """
    rows = [_row(volume, classes) for volume in volumes]
    by_class = {
        name: mean(scores)
        for name in classes
        if (scores := [row["dice"][name] for row in rows if name in row["dice"]])
    }
    things = [dice for name, dice in by_class.items() if classes.index(name) != background]
    return {"mean_dice": mean(things or by_class.values()), "dice": by_class, "each": rows}


def about_volumes(figures: dict[str, Any]) -> str:
    by_class = ", ".join(f"{name} {100 * dice:.1f}" for name, dice in figures["dice"].items())
    return (
        f"Over {counted(len(figures['each']), 'volume')}, the mean Dice is "
        f"{100 * figures['mean_dice']:.1f}, not counting a background. By class: {by_class}."
    )


def _row(volume: Volume, classes: Sequence[str]) -> dict[str, Any]:
    sums = zip(classes, volume.counts[0].tolist(), volume.counts.sum(axis=0).tolist(), strict=True)
    row = {"name": volume.name, "slices": volume.slices}
    row |= {"dice": {name: 2 * hits / total for name, hits, total in sums if total}}
    row |= {name: float(value) for name, value in overall(volume.counts, tags=False).items()}
    counts = () if volume.objects is None else volume.objects.tolist()
    return row | dict(zip(("matches", "true_objects", "found_objects"), counts, strict=False))
