"""One self-contained HTML page about a model: how good it is, and what to fix."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np

from jcseg_jax.calibration.measures import TITLES
from jcseg_jax.data.colours import palette
from jcseg_jax.data.images import encoded
from jcseg_jax.evaluation import metrics, verdict
from jcseg_jax.evaluation.gallery import Outline, Shown

_MOST_IN_MATRIX = 40


class ImageRow(NamedTuple):
    name: str
    figures: dict[str, float]  # by their titles: shares, and counts as whole numbers
    mistake: verdict.Mistake | None = None  # that of the most pixels


@dataclass
class Report:
    """Without a test split, it has only pictures of training images."""

    title: str
    classes: Sequence[str]
    notes: Sequence[str]
    shown: Sequence[Shown]  # the worst test images, or some training images
    best: Sequence[Shown] = ()
    headline: str = ""
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # for each calibration
    objectives: dict[str, dict[str, Any]] = field(default_factory=dict)
    confusion: np.ndarray | None = None
    volumes: dict[str, Any] | None = None
    images: Sequence[ImageRow] = ()
    disputed: Sequence[ImageRow] = ()
    disputed_shown: Sequence[Shown] = ()
    outlines: Sequence[Outline] = ()  # some of those that were made from boxes
    losses: Sequence[float] = ()
    calibration_first: bool = False

    def html(self) -> str:
        template, script = (
            resources.files(__package__).joinpath(name).read_text("utf-8")
            for name in ("report.html", "sorting.js")
        )
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters |= {"percent": "{:.1%}".format, "jpeg": _jpeg, "png": _address}
        return environment.from_string(template).render(
            vars(self) | (self._figures() if self.results else {}),
            titles=TITLES,
            with_interval=metrics.with_interval,
            about_intervals=metrics.about_intervals,
            colours=["#" + row.tobytes().hex() for row in palette(len(self.classes))] + ["black"],
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )

    def _figures(self) -> dict[str, Any]:
        from jcseg_jax.evaluation import charts  # Slow to import, and `fit` draws none.

        joint, confusion = self.results["joint"], self.confusion
        has_progress = len(self.losses) > 2 and np.ptp(self.losses) > 1e-3
        shows_losses = self.calibration_first and has_progress
        figures = {
            "joint": joint,
            "frequency_chart": charts.accuracy_against_frequency(self.results),
            "loss_chart": shows_losses and charts.loss_curve(self.losses),
        }
        if confusion is None:
            return figures | {"advice": []}
        # Of very many classes, those that have the most pixels.
        pixels = confusion.sum(axis=0) + confusion.sum(axis=1)
        present = np.argsort(-pixels, kind="stable")[: np.count_nonzero(pixels)].tolist()
        return figures | {
            "advice": verdict.advice(joint, confusion, self.classes, self.objectives.get("area")),
            "mistakes": verdict.mistakes(confusion, self.classes),
            "matrix": confusion / confusion.sum(axis=1, keepdims=True).clip(1),
            "kept": sorted(present[:_MOST_IN_MATRIX]),
            "left_out": len(present[_MOST_IN_MATRIX:]),
        }


def _jpeg(pixels: np.ndarray) -> str:
    return _address(encoded(pixels, "jpeg", quality=85, subsampling=0), "jpeg")


def _address(data: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
