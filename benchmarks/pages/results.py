"""Trains our models and their peers on four data sets, and rewrites docs/results/default.md.

python -m benchmarks.pages.results DATA      # DATA holds siftflow/, camvid/, aerial/ and cracks/

Nothing else should be running.
"""

import json
from typing import Any

from benchmarks.pages.writing import TITLES, start_page, write_page
from benchmarks.runs import Runs, require_weights
from jcseg_jax import Segmenter

OTHERS = {"fast": "recipe=fast", "regions": "model=regions"}
UNET_MINUTES = 20
# One run for each entry. They were set before any was tested.
FLOORS = {
    "siftflow": [{"min_recall": {"person": 0.8, "car": 0.9}, "min_precision": {"building": 0.95}}],
    "camvid": [{"min_recall": {"pedestrian": 0.9}, "min_precision": {"pavement": 0.9}}],
    "aerial": [{"min_recall": {"road": 0.9}}, {"min_precision": {"building": 0.85}}],
    "cracks": [{"min_recall": {"crack": 0.95}}, {"min_precision": {"crack": 0.75}}],
}


def beside_decoder(runs: Runs, name: str) -> dict[str, Any]:
    """One row, so that both times come from one machine."""
    require_weights("default")
    default = runs.train_cold(f"{name}_default", name)
    places = f"configs/{name}.yaml", runs.data / name, runs.folder / f"{name}_default"
    peer = runs.result(f"{name}_decoder", "peers.frozen", *places)
    return {"default": default, "decoder": peer}


def floors(runs: Runs, name: str) -> list[dict[str, Any]]:
    """What the default model expected of each floor, and what the test images gave."""
    found = []
    for index, settings in enumerate(FLOORS[name]):
        run, own = f"{name}_floors_{index}", f"calibration={json.dumps(settings)}"
        tested = runs.train(run, name, own, cache=f"cache_{name}_default")["test"]["joint"]
        for floor in Segmenter.load(runs.folder / run).calibrations["joint"].floors:
            figures = tested["per_class"][floor["class"]]
            test = {"recall": figures["accuracy"], "precision": figures["precision"]}
            found.append(floor | {"test": test})
    return found


def main() -> None:
    runs, rows = start_page("default", __doc__)
    results = {name: rows.get(f"{name}_default", beside_decoder, runs, name) for name in TITLES}
    others = {
        (name, kind): rows.get(f"{name}_{kind}", runs.train_cold, f"{name}_{kind}", name, setting)
        for kind, setting in OTHERS.items()
        for name in TITLES
    }
    camvid = "configs/camvid.yaml", runs.data / "camvid", UNET_MINUTES
    write_page(
        rows,
        results=results,
        others=others,
        floors={name: rows.get(f"{name}_floors", floors, runs, name) for name in TITLES},
        unet=rows.get("camvid_unet", runs.result, "unet", "peers.unet", *camvid),
        unet_minutes=UNET_MINUTES,
    )


if __name__ == "__main__":
    main()
