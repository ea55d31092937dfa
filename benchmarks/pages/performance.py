"""Times prediction and the stages of training beside their peers: docs/results/performance.md.

python -m benchmarks.pages.performance DATA      # DATA holds siftflow/ and camvid/

Nothing else should be running.
"""

from typing import Any

from benchmarks.pages.writing import start_page, write_page
from benchmarks.runs import Runs
from jcseg_jax.runtime.compiler import multiplies_bfloat16


def latency(runs: Runs) -> dict[str, Any]:
    runs.train("fast", "camvid", "recipe=fast")
    return runs.race_on_a_frame("latency", "fast") | {"bfloat16": multiplies_bfloat16()}


def main() -> None:
    runs, rows = start_page("performance", __doc__)
    write_page(
        rows,
        latency=rows.get("latency", latency, runs),
        stages=rows.get("stages", runs.result, "stages", "races.stages", runs.data, runs.folder),
        sweeps=rows.get("sweeps", runs.result, "sweeps", "races.sweeps"),
        scaling=rows.get("scale", runs.result, "scale", "races.scale"),
    )


if __name__ == "__main__":
    main()
