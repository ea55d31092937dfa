"""What comes after a search: true areas, and floors on recall and precision.

A floor is for new images. So the calibration images must exceed it by a margin, which follows from
how much they differ from each other.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.goals import class_weights_of, floors_of
from jcseg_jax.calibration.image_scores import best_classes
from jcseg_jax.calibration.inputs.forms import (
    are_probabilities,
    logarithms,
    sigmoids_of_probabilities,
)
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.thresholds import offsets_for
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log

_METRICS = ("recall", "precision")
_SURENESS = 0.9
# Of one image's figure, as a logit. It counts as one image more, so a few alike ones earn no trust.
_USUAL_SPREAD = 0.6
_WIDEST_MARGIN = 2.0


def constrain(
    sample: PixelSample, start: Calibration, settings: CalibrationSettings, classes: Sequence[str]
) -> Calibration:
    """A search's result, with its offsets moved to the settings' areas and floors."""
    sample, floors = sample.take(sample.weights > 0), floors_of(settings, classes)
    areas = (class_weights_of(settings, classes) > 0) & (settings.objective == "area")
    for kind, label in np.argwhere((floors > 0) & ~np.isin(range(len(classes)), sample.labels)):
        raise InputError(
            f"calibration.min_{_METRICS[kind]}: no calibration image has the class "
            f"'{classes[label]}'. Label more images that show it, or leave this floor out."
        )
    a, b, reports = start.a, start.b, []
    # On probabilities an offset belongs in the logarithm, where it is a factor on `a`.
    if in_logs := not b.any() and are_probabilities(sample.scores):
        sample = sample._replace(scores=logarithms(sample.scores))
        a, b = -np.ones_like(a), -np.log(-a)
    end = b + offsets_for(sample, a, b, areas, floors)
    if floors.any():
        _, margins = _figures(sample, a, end)
        for share in (1.0, 0.5, 0.0):  # of the margins, which cannot always be kept
            aims = _shifted(floors, share * margins.clip(max=_WIDEST_MARGIN))
            end = b + offsets_for(sample, a, b, areas, aims)
            if ((values := _figures(sample, a, end)[0]) >= aims).all():
                break
        reports = _report(values, _shifted(values, -margins), floors, classes)
    a, b = sigmoids_of_probabilities(-end) if in_logs else (a, end)
    # The search's estimate was of another result.
    return replace(start, a=a, b=b, floors=reports, expected={})


def _figures(sample: PixelSample, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(2, classes) recalls and precisions, and their margins as logits."""
    predicted = best_classes(sample.scores, np.array([(a, b)]))[0]
    right = sample._replace(weights=sample.weights * (predicted == sample.labels))
    hits, called = right.pixels_by_image(), sample._replace(labels=predicted).pixels_by_image()
    wholes = np.array([sample.pixels_by_image(), called])
    totals = wholes.sum(axis=1).clip(1)
    values, redundancy = hits.sum(axis=0) / totals, sample.redundancy()
    images = (totals**2 / (wholes**2).sum(axis=1).clip(1) / redundancy).clip(1)
    errors = np.sqrt(redundancy * ((hits - values[:, None] * wholes) ** 2).sum(axis=1)) / totals
    spreads = images * (errors / (values * (1 - values)).clip(1e-4)) ** 2
    variances = (spreads + _USUAL_SPREAD**2 / images) / images
    return values, special.stdtrit(images + 2, _SURENESS) * np.sqrt(variances)


def _shifted(shares: np.ndarray, logits: np.ndarray) -> np.ndarray:
    return np.where(logits, special.expit(special.logit(shares) + logits), shares)


def _report(
    values: np.ndarray, lowest: np.ndarray, floors: np.ndarray, classes: Sequence[str]
) -> list[dict[str, Any]]:
    """Refuses floors that are not met, and warns of those that are met without their margin."""

    def named(marks: np.ndarray) -> str:
        places = np.argwhere(marks & (floors > 0))
        return " and ".join(
            f"min_{_METRICS[k]} {floors[k, c]:g} for '{classes[c]}'" for k, c in places
        )

    if unmet := named(values < floors):
        others = (met := named(values >= floors)) and f" together with {met}"
        raise InputError(
            f"calibration: {unmet} cannot be met by these scores{others}. Lower a floor, or "
            "improve the model."
        )
    reports = []
    for kind, label in np.argwhere(floors > 0):
        floor, low = float(floors[kind, label]), float(lowest[kind, label])
        report = {"class": classes[label], "metric": _METRICS[kind], "floor": floor, "lowest": low}
        reports.append(report | dict(zip(_METRICS, values[:, label].tolist(), strict=True)))
        if low < floor - 1e-4:
            log.warning(
                f"min_{_METRICS[kind]} for '{classes[label]}' is met without its full margin, so "
                f"new images may give as little as {low:.1%}."
            )
    return reports
