"""Times runs, stages and prediction beside their peers: docs/results/performance.md.

python -m benchmarks.pages.performance DATA      # DATA holds siftflow/ and camvid/

Nothing else should be running. Finished parts are kept, so an interrupted job carries on.
"""

from benchmarks.pages.writing import write_page
from benchmarks.runs import LITE0, Runs, command_line
from jcseg_jax.runtime.compiler import multiplies_bfloat16


def main() -> None:
    options = command_line("performance", __doc__).parse_args()
    runs = Runs(options.data, options.runs, LITE0)
    camvid, trained = ("configs/camvid.yaml", runs.data / "camvid"), runs.folder / "pixels"
    write_page(
        "performance",
        pixels=runs.train_cold("pixels", "camvid", "model=pixels"),
        decoder=runs.result("decoder", "peers.frozen", "--head=decoder", *camvid, trained)[
            "decoder"
        ],
        fused=runs.train_cold("fused", "camvid"),
        latency=runs.result("latency", "races.latency", trained, min(camvid[1].glob("test/*"))),
        stages=runs.result("stages", "races.stages", runs.data, runs.folder),
        scaling=runs.result("scale", "races.scale"),
        bfloat16=multiplies_bfloat16(),
    )


if __name__ == "__main__":
    main()
