"""Races the linear head against the forest and the walker, and rewrites docs/results/strokes.md.

python -m benchmarks.pages.strokes DATA

DATA holds aerial/, cracks/, camvid/, nuclei/, neurons/ and strokes/. Chromium must be installed,
and nothing else should be running.
"""

from typing import Any

from matplotlib.figure import Figure

from benchmarks.pages.few_labels import rewritten
from benchmarks.pages.writing import require_all, start_page, write_page
from benchmarks.runs import ROOT, Runs, require_weights
from benchmarks.strokes.trials import SETS, TASKS, TUNING_TASKS

CURVES = ("aerial", "cracks")


def with_all_images(runs: Runs) -> dict[str, Any]:
    return runs.train("every", "aerial", rewritten(runs, "aerial", "scribbles"))


def strokes_needed(result: dict[str, list[list[float]]]) -> list[int | None]:
    """To reach the forest's last result; None if that was never reached."""
    pairs = zip(result["ours"], result["forest"], strict=True)
    return [
        next((count for count, one in enumerate(ours, 1) if one >= forest[-1]), None)
        for ours, forest in pairs
    ]


def plot(curves: dict[str, list[dict[str, Any]]]) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    for axes, (name, points) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        pixels = [point["pixels"] for point in points]
        for tool, label in (("ours", "jcseg_jax.fit"), ("forest", "random forest")):
            (line,) = axes.semilogx(pixels, [point[tool] for point in points], label=label)
            for point in points:
                marker = "o" if point["strokes"] else "s"
                axes.plot(point["pixels"], point[tool], marker, color=line.get_color())
        axes.set(title=name, xlabel="labelled pixels (circles: strokes; squares: masks)")
        axes.set(ylabel="mean IoU, percent")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(loc="lower right")
    figure.savefig(ROOT / "docs/results/strokes.png", dpi=90)


def main() -> None:
    runs, rows = start_page("strokes", __doc__)
    require_weights("default")

    def race(kind: str, name: str) -> Any:
        arguments = "strokes.races", kind, name, runs.data, runs.folder / "cache"
        return rows.get(row := f"{kind}_{name}", runs.result, row, *arguments)

    values = {
        "drawn": {task: race("drawn", task) for task in TASKS},
        "latency": race("latency", "neurons"),
        "painter": rows.get("painter", runs.result, "painter", "races.painter", runs.data),
        "questions": rows.get("questions", runs.result, "questions", "races.questions", runs.data),
        "every": rows.get("every_aerial", with_all_images, runs),
        "new": {name: race("new_images", name) for name in SETS},
    }
    users, curves = ({n: race(k, n) for n in own} for k, own in (("user", SETS), ("curve", CURVES)))
    require_all(rows)
    plot(curves)
    needed = {name: strokes_needed(own) for name, own in users.items()}
    write_page(rows, **values, users=needed, tuning=TUNING_TASKS)


if __name__ == "__main__":
    main()
