"""Writes a page of the manual from its template."""

import statistics
from pathlib import Path

import jinja2

from benchmarks.machine import describe_machine
from benchmarks.runs import ROOT
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.evaluation.metrics import with_interval

TITLES = {"siftflow": "SIFT Flow", "camvid": "CamVid", "aerial": "aerial", "cracks": "cracks"}


def write_page(name: str, **values: object) -> None:
    template = (Path(__file__).parent / f"{name}.md.jinja").read_text()
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    environment.filters["percent"] = lambda value: f"{100 * value:.1f}"
    environment.filters["average"] = statistics.fmean
    shared = {"machine": describe_machine(), "metrics": PIXEL_METRICS, "titles": TITLES}
    page = environment.from_string(template).render(with_interval=with_interval, **shared, **values)
    (ROOT / "docs" / "results" / f"{name}.md").write_text(page)
