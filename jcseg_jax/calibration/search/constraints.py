"""What comes after a search: true areas, and floors on recall and precision.

A floor is for new images. So the calibration images must exceed it by a margin, which follows from
how much they differ from each other.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jcseg_jax.calibration.goals import class_weights_of, floors_of, image_draws
from jcseg_jax.calibration.image_scores import best_classes
from jcseg_jax.calibration.inputs.forms import are_probabilities, logarithms
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.thresholds import Rows, Targets, offsets_for_each
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import pad
from jcseg_jax.runtime.progress import log
from jcseg_jax.runtime.threads import map_in_threads

FLOORS = ("recall", "precision")
_SURENESS = 0.9
# Of one image's figure, as a logit. It counts as one image more, so a few alike ones earn no trust.
_USUAL_SPREAD = 0.6
_WIDEST_MARGIN = 2.0
# What is left of the margins in each try, where they cannot be kept.
_TRIES = (1.0, 0.5, 0.0)
_BATCH_SCORES = 8_000_000


class Constrained(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    floors: list[dict[str, Any]]


class _Figures(NamedTuple):
    """Each is (2, classes), for recall and precision."""

    values: np.ndarray
    margins: np.ndarray  # as logits


def constrain(
    sample: PixelSample,
    sigmoids: Sequence[tuple[np.ndarray, np.ndarray]],
    all_settings: Sequence[CalibrationSettings],
    classes: Sequence[str],
    numbers: np.ndarray,
) -> list[Constrained]:
    """For each search's `a` and `b`, with its settings. `numbers` are those of all images."""
    starts = np.array(sigmoids, np.float64)
    # On probabilities an offset belongs in the logarithm, where it is a factor on `a`.
    if in_logs := not starts[:, 1].any() and are_probabilities(sample.scores):
        sample = sample._replace(scores=logarithms(sample.scores))
        starts = np.stack([-np.ones_like(starts[:, 0]), -np.log(-starts[:, 0])], axis=1)
    weights = np.array(
        [sample.weights * image_draws(s, numbers)[0][sample.images] for s in all_settings]
    )
    floors = np.array([floors_of(one, classes) for one in all_settings])
    areas = np.array(
        [(class_weights_of(s, classes) > 0) & (s.objective == "area") for s in all_settings]
    )
    for own, wanted in zip(weights, floors, strict=True):
        _refuse_absent(np.bincount(sample.labels, own, len(classes)), wanted, classes)
    solver = _Solver(sample, weights, starts, areas)
    ends, figures = solver.solve(np.arange(len(starts)), floors)
    margins = np.array([own.margins for own in figures])
    waiting = np.flatnonzero(floors.any(axis=(1, 2)))
    for share in _TRIES:
        aims = _shifted(floors[waiting], share * margins[waiting].clip(max=_WIDEST_MARGIN))
        ends[waiting], found = solver.solve(waiting, aims)
        for index, own in zip(waiting, found, strict=True):
            figures[index] = own
        waiting = waiting[[(own.values < aim).any() for own, aim in zip(found, aims, strict=True)]]
        if not len(waiting):
            break
    for index in waiting:
        _refuse_unmet(figures[index].values, floors[index], classes)
    if in_logs:
        ends = np.stack(
            [
                -np.exp((np.median(ends[:, 1], 1)[:, None] - ends[:, 1]).clip(-60, 60)),
                0 * ends[:, 1],
            ],
            1,
        )
    reports = map(_report, figures, margins, floors, [classes] * len(floors))
    return [Constrained(a, b, report) for (a, b), report in zip(ends, reports, strict=True)]


class _Solver:
    def __init__(
        self, sample: PixelSample, weights: np.ndarray, starts: np.ndarray, areas: np.ndarray
    ) -> None:
        self._sample, self._weights, self._starts, self._areas = sample, weights, starts, areas
        # So that samples of similar size share compiled code.
        self._length = 1 << max(11, (len(sample.labels) - 1).bit_length())
        scores, labels = (pad(own, self._length) for own in sample[:2])
        self._rows = Rows(*jax.device_put((np.ascontiguousarray(scores.T), labels)))
        self._width = int(np.clip(_BATCH_SCORES // scores.size, 1, len(starts)))

    def solve(self, members: np.ndarray, aims: np.ndarray) -> tuple[np.ndarray, list[_Figures]]:
        def batch(first: int) -> np.ndarray:
            places = np.minimum(first + np.arange(self._width), len(members) - 1)
            own, wanted = members[places], aims[places].astype(np.float32).swapaxes(0, 1)
            weights = pad(self._weights[own].astype(np.float32), self._length, axis=1)
            given = (
                weights,
                self._starts[own].astype(np.float32),
                Targets(self._areas[own], *wanted),
            )
            return np.asarray(offsets_for_each(self._rows, *given))

        ends, firsts = self._starts[members], range(0, len(members), self._width)
        for first, offsets in zip(firsts, map_in_threads(batch, firsts), strict=True):
            ends[first : first + self._width, 1] += offsets[: len(members) - first]
        return ends, list(map(self._figures, ends, self._weights[members]))

    def _figures(self, sigmoids: np.ndarray, weights: np.ndarray) -> _Figures:
        sample = self._sample
        predicted = best_classes(sample.scores, sigmoids[None])[0]
        hits = sample.pixels_by_image(weights * (predicted == sample.labels))
        called = sample._replace(labels=predicted).pixels_by_image(weights)
        wholes = np.array([sample.pixels_by_image(weights), called])
        totals = wholes.sum(axis=1).clip(1)
        values, redundancy = hits.sum(axis=0) / totals, sample.redundancy(weights)
        images = (totals**2 / (wholes**2).sum(axis=1).clip(1) / redundancy).clip(1)
        errors = np.sqrt(redundancy * ((hits - values[:, None] * wholes) ** 2).sum(axis=1)) / totals
        spreads = images * (errors / (values * (1 - values)).clip(1e-4)) ** 2
        variances = (spreads + _USUAL_SPREAD**2 / images) / images
        return _Figures(values, special.stdtrit(images + 2, _SURENESS) * np.sqrt(variances))


def _shifted(shares: np.ndarray, logits: np.ndarray) -> np.ndarray:
    return np.where(logits, special.expit(special.logit(shares) + logits), shares)


def _refuse_absent(pixels: np.ndarray, floors: np.ndarray, classes: Sequence[str]) -> None:
    for kind, label in np.argwhere((floors > 0) & (pixels == 0)):
        raise InputError(
            f"calibration.min_{FLOORS[kind]}: no calibration image has the class "
            f"'{classes[label]}'. Label more images that show it, or leave this floor out."
        )


def _refuse_unmet(values: np.ndarray, floors: np.ndarray, classes: Sequence[str]) -> None:
    def named(places: np.ndarray) -> list[str]:
        return [f"min_{FLOORS[k]} {floors[k, c]:g} for '{classes[c]}'" for k, c in places]

    others = named(np.argwhere((floors > 0) & (values >= floors)))
    raise InputError(
        f"calibration: {' and '.join(named(np.argwhere(values < floors)))} cannot be met by these "
        f"scores{' together with ' * bool(others)}{' and '.join(others)}. Lower a floor, or "
        "improve the model."
    )


def _report(
    figures: _Figures, margins: np.ndarray, floors: np.ndarray, classes: Sequence[str]
) -> list[dict[str, Any]]:
    lowest, report = _shifted(figures.values, -margins), []
    for kind, label in np.argwhere(floors > 0):
        own = {"class": classes[label], "metric": FLOORS[kind], "floor": float(floors[kind, label])}
        own |= dict(zip(FLOORS, figures.values[:, label].tolist(), strict=True))
        report.append(own | {"lowest": float(lowest[kind, label])})
        if lowest[kind, label] < floors[kind, label] - 1e-4:
            log.warning(
                f"min_{FLOORS[kind]} for '{classes[label]}' is met without its full margin, so new "
                f"images may give as little as {lowest[kind, label]:.1%}."
            )
    return report
