"""Measures maps, and rewrites docs/results/rasters.md.

python -m benchmarks.pages.rasters DATA      # DATA holds landsat/

Nothing else should be running.
"""

import json
import shutil
from typing import Any

import numpy as np

from benchmarks.landscape import SPECTRA, truth_at, write_polygons, write_scene
from benchmarks.pages.writing import start_page, write_page
from benchmarks.runs import Runs, measure
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.window import Window

SIDES = (10_000, 31_623)


def large(runs: Runs, side: int) -> dict[str, Any]:
    folder = runs.folder / f"scene_{side}"
    folder.mkdir(parents=True, exist_ok=True)
    write_scene(scene := folder / "scene.tif", side)
    write_polygons(folder / "fields.geojson", side, 3)
    data = {"format": "geo", "classes": [*SPECTRA], "holdout": 0}
    data["train"] = {"images": "scene.tif", "labels": "fields.geojson"}
    config: dict[str, Any] = {
        "output": "run",
        "overwrite": True,
        "cache": "cache",
        "recipe": "fast",
    }
    config["pixels"] = {"scale": 1}
    (folder / "jcseg.yaml").write_text(json.dumps(config | {"data": data}))
    shutil.rmtree(folder / "out", ignore_errors=True)  # `predict` would skip what is done.
    out = "--out", folder / "out"
    costs = {
        "train": measure("-m", "jcseg_jax", "train", "--config", folder / "jcseg.yaml"),
        "predict": measure("-m", "jcseg_jax", "predict", folder / "run", scene, *out),
    }
    labels, right = Scene(folder / "out" / "scene.tif"), []
    for start in np.linspace(side // 5, side - 1000, 8).astype(int).tolist():
        window = Window(start, start, 1000, 1000)
        truth = truth_at(*np.ix_(*window.centres(labels.shape)))
        right.append(np.mean(labels.read(window).values[..., 0] == truth))
    scene.unlink()
    return costs | {"right": float(np.mean(right)), "pixels": side**2}


def main() -> None:
    runs, rows = start_page("rasters", __doc__)
    race = "landsat", "races.rasters", "landsat", runs.data, runs.folder
    landsat = rows.get("landsat", runs.result, *race)
    scenes = [rows.get(f"scene_{side}", large, runs, side) for side in SIDES]
    write_page(rows, landsat=landsat, scenes=scenes)


if __name__ == "__main__":
    main()
