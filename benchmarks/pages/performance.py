"""Times prediction and the stages of training beside their peers: docs/results/performance.md.

python -m benchmarks.pages.performance DATA      # DATA holds siftflow/ and camvid/

Nothing else should be running.
"""

from typing import Any

from benchmarks.finished import Rows
from benchmarks.pages.writing import write_page
from benchmarks.runs import Runs, command_line
from jcseg_jax.runtime.compiler import multiplies_bfloat16


def latency(runs: Runs) -> dict[str, Any]:
    runs.train("fast", "camvid", "recipe=fast")
    frame = min((runs.data / "camvid").glob("test/*"))
    found = runs.result("latency", "races.latency", runs.folder / "fast", frame)
    return found | {"bfloat16": multiplies_bfloat16()}


def main() -> None:
    options = command_line("performance", __doc__).parse_args()
    runs, rows = Runs(options.data, options.runs), Rows("performance", options.only)
    write_page(
        rows,
        latency=rows.get("latency", latency, runs),
        stages=rows.get("stages", runs.result, "stages", "races.stages", runs.data, runs.folder),
        scaling=rows.get("scale", runs.result, "scale", "races.scale"),
    )


if __name__ == "__main__":
    main()
