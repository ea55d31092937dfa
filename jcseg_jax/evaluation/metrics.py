"""A split's metrics with their intervals, and as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcseg_jax.calibration.measures import TITLES, area_error, overall, per_class

RESAMPLES = 1000
# Of fewer independent images, a bootstrap's interval misses far more often than it says.
_FEWEST_GROUPS = 8
# Counting widens to 64 bits, so a very large image is counted in parts.
_PIXELS_PER_PART = 1 << 22


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """(true class, predicted class) counts of the pixels that are not void."""
    truth, predicted, cells = truth.ravel(), predicted.ravel(), (classes + 1) * classes
    counts = np.zeros(cells, np.int64)
    for first in range(0, len(truth), _PIXELS_PER_PART):
        part = slice(first, first + _PIXELS_PER_PART)
        pairs = (truth[part].astype(np.int64) + 1) * classes + predicted[part]
        counts += np.bincount(pairs, minlength=cells)
    return counts.reshape(-1, classes)[1:]


def pixel_counts(confusion: np.ndarray) -> np.ndarray:
    """(3, classes): hits, false alarms and truth."""
    hits = confusion.diagonal()
    return np.stack([hits, confusion.sum(axis=0) - hits, confusion.sum(axis=1)])


def tag_counts(tags: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """As `pixel_counts`, where a class is predicted if any pixel has it."""
    present = np.zeros(len(tags), bool)
    present[predicted] = True
    return np.stack([present & tags, present & ~tags, tags]).astype(np.int64)


def resampled(by_image: np.ndarray) -> np.ndarray:
    """The sums of bootstrap samples of the images. The same number of images gets the same ones."""
    images = len(by_image)
    draws = np.random.default_rng(0).multinomial(images, np.full(images, 1 / images), RESAMPLES)
    return np.tensordot(draws.astype(float), by_image.astype(float), 1)


def summarise(
    by_image: np.ndarray,
    classes: Sequence[str],
    tags: bool,
    groups: np.ndarray | None = None,
    areas: bool = True,
) -> dict[str, Any]:
    """The metrics of a split, with 95% bootstrap intervals if it has enough independent images.

    Images with equal `groups` depend on each other, and are resampled as one. `areas` says whether
    the labelled pixels are a fair sample of the classes' areas.
    """
    counts, by_group, areas = by_image.sum(axis=0), by_image, areas and not tags
    if groups is not None:
        distinct, places = np.unique(groups, return_inverse=True)
        by_group = np.zeros_like(by_image[: len(distinct)])
        np.add.at(by_group, places, by_image)

    def figures(totals: np.ndarray) -> dict[str, np.ndarray]:
        return overall(totals, tags) | ({"area_error": area_error(totals)} if areas else {})

    samples = figures(resampled(by_group))
    columns, labelled = per_class(counts, tags), by_group.any(axis=(1, 2)).sum()
    if not tags:
        hits, called, truth = counts[0], counts[0] + counts[1], counts[2]
        columns |= {"precision": hits / called.clip(1)}
        columns |= {"area_bias": called / truth.clip(1) - 1} if areas else {}
    return {
        **{name: float(value) for name, value in figures(counts).items()},
        "intervals": {
            name: np.quantile(values, [0.025, 0.975]).tolist()
            for name, values in samples.items()
            if labelled >= _FEWEST_GROUPS
        },
        "per_class": {
            name: {key: float(values[index]) for key, values in columns.items()}
            | {"images" if tags else "pixels": int(counts[2, index])}
            for index, name in enumerate(classes)
            if counts[2, index]
        },
        "absent_classes": [name for index, name in enumerate(classes) if not counts[2, index]],
    }


def format_table(results: dict[str, dict[str, Any]], objectives: dict[str, dict[str, Any]]) -> str:
    """One line for each calibration, in percent."""
    first = next(iter(results.values()))
    names = [name for name in first if name in TITLES]
    lines = [" " * 14 + "".join(f"{TITLES[name]:>20}" for name in names)]
    for calibration, metrics in (results | objectives).items():
        if calibration == next(iter(objectives), None):
            lines.append("For one metric alone (predict --calibration NAME):")
        cells = [with_interval(metrics, name) for name in names]
        lines.append(f"{calibration:<14}" + "".join(f" {cell:>19}" for cell in cells))
    lines.append(about_intervals(first))
    if first["absent_classes"]:
        lines.append(f"Absent, so left out of the means: {', '.join(first['absent_classes'])}.")
    return "\n".join(lines)


def about_intervals(metrics: dict[str, Any]) -> str:
    if metrics["intervals"]:
        return "Percent, with 95% bootstrap intervals over independent images."
    return (
        f"Percent. Other images may give very different figures: an interval needs "
        f"{_FEWEST_GROUPS} independent ones, and a stack, a sequence or a map counts as one."
    )


def with_interval(metrics: dict[str, Any], name: str) -> str:
    if name not in metrics["intervals"]:
        return f"{100 * metrics[name]:.1f}"
    low, high = metrics["intervals"][name]
    return f"{100 * metrics[name]:.1f} ({100 * low:.1f}-{100 * high:.1f})"
