"""Drawing labels on a 12-megapixel photo, beside pycocotools.

python -m benchmarks.races.polygons
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from benchmarks.machine import describe_machine, first_and_best
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import list_dataset

SIZE = (3000, 4000)


def outline(random: np.random.Generator, corners: int, radius: float) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = radius * random.uniform(0.9, 1, corners)
    centre = random.uniform(radius, np.array(SIZE[::-1]) - radius)
    return centre + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def write(root: Path, outlines: list[np.ndarray]) -> None:
    Image.new("L", SIZE[::-1]).save(root / "a.png")
    coco = {
        "categories": [{"id": 1, "name": "leaf"}],
        "images": [{"id": 1, "file_name": "a.png"}],
        "annotations": [
            {"image_id": 1, "category_id": 1, "segmentation": [points.ravel().tolist()]}
            for points in outlines
        ],
    }
    shapes = [{"label": "leaf", "points": points.tolist()} for points in outlines]
    (root / "coco.json").write_text(json.dumps(coco))
    (root / "a.json").write_text(json.dumps({"shapes": shapes}))


def race(root: Path, outlines: list[np.ndarray]) -> str:
    def peer() -> np.ndarray:
        runs = coco_mask.frPyObjects([points.ravel().tolist() for points in outlines], *SIZE)
        return coco_mask.decode(coco_mask.merge(runs))

    write(root, outlines)
    cells = [f"{1000 * first_and_best(peer, 10)[1]:.1f}"]
    for kind, labels in (("coco", "coco.json"), ("labelme", ".")):
        settings = DataSettings(format=kind, root=root, train={"labels": labels})
        read = list_dataset(settings, root).splits["train"][0].read_labels
        took = first_and_best(lambda read=read: read(SIZE), 10)[1]
        cells.append(f"{1000 * took:.1f} ({100 * (read(SIZE) == peer()).mean():.2f}% the same)")
    return " | ".join(cells)


def main() -> None:
    random = np.random.default_rng(0)
    print(f"Milliseconds on {describe_machine()}\n")
    print("| polygons | corners | pycocotools | coco | labelme |\n" + "| --- " * 5 + "|")
    for count, corners, radius in ((1, 8, 1400), (1, 200, 1400), (1, 2000, 1400), (100, 40, 150)):
        outlines = [outline(random, corners, radius) for _ in range(count)]
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {count} | {corners} | {race(Path(folder), outlines)} |")


if __name__ == "__main__":
    main()
