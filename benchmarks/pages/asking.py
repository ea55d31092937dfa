"""Simulates the answers to a session's questions, and rewrites docs/results/asking.md.

python -m benchmarks.pages.asking DATA

DATA holds aerial/, cracks/, camvid/, nuclei/ and neurons/.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import asking
from benchmarks.pages.verifying import SEEDS, averaged
from benchmarks.pages.writing import TITLES, require_all, start_page, write_page
from benchmarks.runs import ROOT
from benchmarks.strokes.trials import SETS


def plot(sets: dict[str, Any]) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, row in sets.items():
        curve = [row["ours"][f"folder_{count}"] for count in asking.CURVE]
        label, masks = TITLES.get(name, name), row["masks"]["folder"]["mean_iou"]
        (line,) = left.plot(asking.CURVE, [point["mean_iou"] for point in curve], "o-", label=label)
        left.axhline(masks, color=line.get_color(), linestyle=":")
        right.plot(asking.CURVE, [point["area_error"] for point in curve], "o-")
    left.set(ylabel="mean IoU (dotted: from all masks)")
    right.set(ylabel="error of a class's counted area, percent", ylim=(0, None))
    for axes in (left, right):
        axes.set(xlabel="simulated answers")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/results/asking.png", dpi=90)


def main() -> None:
    runs, rows = start_page("asking", __doc__)

    def on(data: Path, name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        return measure(asking.folder_of(data, name), *arguments)

    def sessions(folder: asking.Folder, counts: tuple[int, ...], paints: bool) -> list[Any]:
        return [asking.asked(folder, seed, counts, paints) for seed in range(SEEDS)]

    kinds = {
        "ours": (sessions, asking.CURVE, True),
        "alone": (sessions, asking.ALONE, False),
        "masks": (lambda folder: [asking.from_masks(folder, runs.folder / "cache")],),
        "forest": (asking.forests, SEEDS),
    }
    trials = {}
    for name in SETS:
        with asking.encoding_once():
            trials[name] = {
                kind: rows.get(f"{name}_{kind}", on, runs.data, name, *arguments)
                for kind, arguments in kinds.items()
            }
    require_all(rows)
    sets = {name: {kind: averaged(of) for kind, of in row.items()} for name, row in trials.items()}
    plot(sets)
    write_page(rows, sets=sets)


if __name__ == "__main__":
    main()
