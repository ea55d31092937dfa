"""Writes a page of the manual from its template."""

import statistics
from pathlib import Path

import jinja2

from benchmarks.finished import Rows
from benchmarks.runs import ROOT, Runs, command_line
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.evaluation.metrics import with_interval

TITLES = {"siftflow": "SIFT Flow", "camvid": "CamVid", "aerial": "aerial", "cracks": "cracks"}


def start_page(page: str, description: str | None) -> tuple[Runs, Rows]:
    options = command_line(page, description).parse_args()
    return Runs(options.data, options.runs), Rows(page, options.only)


def require_all(rows: Rows) -> None:
    if rows.missing:
        print(f"The page is not written until these rows are measured: {', '.join(rows.missing)}.")
        raise SystemExit


def write_page(rows: Rows, **values: object) -> None:
    require_all(rows)
    template = (Path(__file__).parent / f"{rows.page}.md.jinja").read_text()
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    environment.filters["percent"] = lambda value: f"{100 * value:.1f}"
    environment.filters["average"] = statistics.fmean
    machine = " or ".join(sorted(rows.machines))
    shared = {"machine": machine, "metrics": PIXEL_METRICS, "titles": TITLES}
    page = environment.from_string(template).render(with_interval=with_interval, **shared, **values)
    (ROOT / "docs" / "results" / f"{rows.page}.md").write_text(page)
