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

    def stage_races(name: str, module: str) -> Any:
        return rows.get(name, runs.result, name, module, runs.data, runs.folder)

    write_page(
        rows,
        latency=rows.get("latency", latency, runs),
        stages=stage_races("stages", "races.stages"),
        sweeps=stage_races("siftflow_sweeps", "races.siftflow"),
        generated=rows.get("generated_sweeps", runs.result, "generated_sweeps", "races.sweeps"),
        scaling=rows.get("scale", runs.result, "scale", "races.scale"),
    )


if __name__ == "__main__":
    main()
