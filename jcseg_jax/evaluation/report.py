"""One self-contained HTML page about a model on a test split."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
from PIL import Image

from jcseg_jax.calibration.measures import TITLES
from jcseg_jax.data.colours import palette
from jcseg_jax.evaluation import charts, metrics, pictures

COLUMNS = ("photo", "truth", "uncalibrated", "joint")


class Shown(NamedTuple):
    """One image of the gallery, with label maps of its size."""

    name: str
    score: float | None  # None for a training image
    photo: np.ndarray
    truth: np.ndarray | None
    tags: list[str]
    uncalibrated: np.ndarray
    joint: np.ndarray

    def panels(self, classes: int) -> list[np.ndarray | None]:
        maps = (self.truth, self.uncalibrated, self.joint)
        return [self.photo, *(m if m is None else pictures.colour(m, classes) for m in maps)]


def render_report(
    title: str,
    classes: Sequence[str],
    results: dict[str, dict[str, Any]],
    confusion: np.ndarray | None,
    losses: Sequence[float],
    gallery: dict[str, list[Shown]],
    notes: Sequence[str],
    objectives: dict[str, dict[str, Any]],
) -> str:
    colours = ["#" + row.tobytes().hex() for row in palette(len(classes))]

    def figure(shown: Shown) -> dict[str, Any]:
        maps = [m for m in (shown.truth, shown.uncalibrated, shown.joint) if m is not None]
        photo, *others = shown.panels(len(classes))
        return {
            "shown": shown,
            "panels": [_picture(photo, "jpeg"), *(_picture(panel, "png") for panel in others)],
            "legend": [(classes[i], colours[i]) for i in np.unique(maps) if i >= 0],
        }

    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        title=title,
        notes=notes,
        results=results,
        objectives=objectives,
        titles=TITLES,
        with_interval=metrics.with_interval,
        about_intervals=metrics.about_intervals,
        colours=dict(zip(classes, colours, strict=True)),
        columns=COLUMNS,
        frequency_chart=results and _address(charts.accuracy_against_frequency(results), "png"),
        loss_chart=results and _address(charts.loss_curve(losses), "png"),
        confusion_chart=confusion is not None
        and _address(charts.confusion_matrix(confusion, classes), "png"),
        gallery={heading: [figure(one) for one in group] for heading, group in gallery.items()},
    )


def _picture(pixels: np.ndarray | None, kind: str) -> str | None:
    if pixels is None:
        return None
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, quality=88)
    return _address(buffer.getvalue(), kind)


def _address(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
