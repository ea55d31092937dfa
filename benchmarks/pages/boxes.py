"""Trains on the nuclei's masks and on their boxes, and rewrites docs/results/boxes.md.

python -m benchmarks.pages.boxes DATA      # DATA holds nuclei/
"""

import json
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.pages.writing import start_page, write_page
from benchmarks.runs import Runs


def write_boxes(masks: Path, file: Path) -> None:
    """COCO JSON with the tight box of each numbered object."""
    paths = sorted(masks.iterdir())
    annotations = [
        {
            "image_id": path.name,
            "category_id": 1,
            "bbox": [x.start, y.start, x.stop - x.start, y.stop - y.start],
        }
        for path in paths
        for y, x in filter(None, ndimage.find_objects(np.array(Image.open(path))))
    ]
    images = [{"id": path.name, "file_name": path.name} for path in paths]
    content = {"images": images, "annotations": annotations}
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(content | {"categories": [{"id": 1, "name": "nucleus"}]}))


def figures(runs: Runs, name: str, *overrides: str) -> dict[str, float]:
    metrics = runs.train(name, "nuclei", "data.classes=[background, nucleus]", *overrides)
    nucleus = metrics["test"]["joint"]["per_class"]["nucleus"]
    return {"iou": nucleus["iou"], "area_bias": nucleus["area_bias"]} | metrics["objects"]


def main() -> None:
    runs, rows = start_page("boxes", __doc__)
    write_boxes(runs.data / "nuclei/train/masks", file := runs.folder / "boxes.json")
    boxes = "data.train.format=coco", f"data.train.labels={file}"
    ways = {"masks": (), "outlined": boxes, "filled": (*boxes, "data.fill_boxes=true")}
    write_page(rows, runs={name: rows.get(name, figures, runs, name, *ways[name]) for name in ways})


if __name__ == "__main__":
    main()
