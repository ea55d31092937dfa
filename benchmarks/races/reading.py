"""How the time of `jcseg check` grows with the files and the classes, on generated data.

python -m benchmarks.races.reading [OUTPUT.json]

The images are tiny, so that finding and pairing them is most of the work. Each figure is the best
of three runs in this process, and so leaves out Python's start.
"""

import io
import json
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.machine import describe_machine, fastest_in_turns
from jcseg_jax import cli
from jcseg_jax.config.limits import MAX_CLASSES

FILES, FEW_CLASSES = 100, 4  # the smaller case, when the files grow
CLASSES, FEW_FILES = 400, 20  # and when the classes do
SIDE = 16
Data = dict[str, Any]
# For each image, the names of the classes that it shows.
Contents = list[list[str]]
Layout = Callable[[Path, list[str], Contents], Data]


def picture(path: Path, values: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path)


def photos(root: Path, count: int, pattern: str = "{}.png") -> list[str]:
    names = [pattern.format(index) for index in range(count)]
    random = np.random.default_rng(0)
    for name in names:
        picture(root / "images" / name, random.integers(256, size=(SIDE, SIDE, 3), dtype=np.uint8))
    return names


def masks(root: Path, classes: list[str], contents: Contents, image: str, mask: str = "") -> Data:
    photos(root, len(contents), image)
    values = {name: value for value, name in enumerate(classes)}
    for index, shown in enumerate(contents):
        labels = np.resize(np.uint16([0, *(values[name] for name in shown)]), (SIDE, SIDE))
        picture(root / "masks" / (mask or image).format(index), labels)
    return {"classes": classes, "train": {"images": "images", "labels": "masks"}}


def listed(root: Path, classes: list[str], contents: Contents) -> Data:
    data = masks(root, classes, contents, "case{}/frame.png")
    rows = (f"images/case{n}/frame.png masks/case{n}/frame.png\n" for n in range(len(contents)))
    (root / "list.txt").write_text("".join(rows))
    return data | {"train": data["train"] | {"list": "list.txt"}}


def tags(root: Path, classes: list[str], contents: Contents) -> Data:
    names = photos(root, len(contents), "case{}/frame.png")
    rows = (f"{name},{';'.join(shown)}\n" for name, shown in zip(names, contents, strict=True))
    (root / "tags.csv").write_text("image,tags\n" + "".join(rows))
    return {"classes": classes, "train": {"images": "images", "tags": "tags.csv"}}


def per_class(root: Path, classes: list[str], contents: Contents) -> Data:
    for name, shown in zip(photos(root, len(contents)), contents, strict=True):
        for place, label in enumerate(shown):
            dot = np.arange(SIDE * SIDE).reshape(SIDE, SIDE) == place
            picture(root / "masks" / label / name, np.uint8(255) * dot)
    return {"classes": classes, "train": {"images": "images", "labels": "masks"}}


def square(place: int) -> list[list[int]]:
    y, x = divmod(place, SIDE)
    return [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1]]


def coco(root: Path, classes: list[str], contents: Contents) -> Data:
    names = photos(root, len(contents), "case{}/frame.png")
    ids = {name: number for number, name in enumerate(classes[1:], 1)}
    shapes = [
        {"image_id": n, "category_id": ids[label], "segmentation": [np.ravel(square(at)).tolist()]}
        for n, shown in enumerate(contents)
        for at, label in enumerate(shown)
    ]
    size = {"height": SIDE, "width": SIDE}
    document = {
        "images": [{"id": n, "file_name": name} | size for n, name in enumerate(names)],
        "categories": [{"id": number, "name": name} for name, number in ids.items()],
        "annotations": [{"id": n} | shape for n, shape in enumerate(shapes)],
    }
    (root / "coco.json").write_text(json.dumps(document))
    return {"format": "coco", "train": {"images": "images", "labels": "coco.json"}}


def labelme(root: Path, classes: list[str], contents: Contents) -> Data:
    for name, shown in zip(photos(root, len(contents), "case{}/frame.png"), contents, strict=True):
        shapes = [{"label": label, "points": square(at)} for at, label in enumerate(shown)]
        sheet = {
            "shapes": shapes,
            "imagePath": "frame.png",
            "imageHeight": SIDE,
            "imageWidth": SIDE,
        }
        (root / "images" / name).with_suffix(".json").write_text(json.dumps(sheet))
    return {"format": "labelme", "train": {"images": "images", "labels": "images"}}


LAYOUTS: dict[str, Layout] = {
    "masks, same names": partial(masks, image="{}.png"),
    "masks, other affixes": partial(masks, image="img_{}.png", mask="{}_mask.png"),
    "masks, caseK/frame.png": partial(masks, image="case{}/frame.png"),
    "a list of pairs": listed,
    "tags": tags,
    "a mask for each class": per_class,
    "COCO": coco,
    "LabelMe": labelme,
}


def prepare(folder: str, layout: Layout, files: int, classes: int) -> Callable[[], None]:
    """Writes a data set in which every class occurs, and gives the call that checks it."""
    root = Path(tempfile.mkdtemp(dir=folder))
    names = ["background", *(f"kind{number}x" for number in range(1, classes))]
    contents = [names[1 + index % (classes - 1) :: files] for index in range(files)]
    config = {"output": "run", "data": layout(root, names, contents)}
    config |= {"supervision": "weak"} if layout is tags else {}
    (root / "config.yaml").write_text(json.dumps(config))

    def check() -> None:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
            status = cli.main(["check", "--config", str(root / "config.yaml")])
        refused = status != 0 and str(MAX_CLASSES) in errors.getvalue()
        assert refused if classes > MAX_CLASSES else status == 0, errors.getvalue()

    return check


def measure(layout: Layout) -> dict[str, list[float]]:
    """Seconds for a size and for ten times that, and to refuse one class too many."""
    cases = {
        "files": [(FILES, FEW_CLASSES), (10 * FILES, FEW_CLASSES)],
        "classes": [(FEW_FILES, CLASSES), (FEW_FILES, 10 * CLASSES)],
        "refusal": [(FEW_FILES, MAX_CLASSES + 1)],
    }
    with tempfile.TemporaryDirectory() as folder:
        return {
            name: fastest_in_turns(*(prepare(folder, layout, *size) for size in sizes))
            for name, sizes in cases.items()
        }


def main() -> None:
    print(describe_machine())
    print(
        f"| layout | {FILES:,} to {10 * FILES:,} files | {CLASSES:,} to {10 * CLASSES:,} classes "
        f"| refusing {MAX_CLASSES + 1:,} classes |\n| --- | --- | --- | --- |"
    )
    found = {}
    for name, layout in LAYOUTS.items():
        found[name] = measure(layout)
        *growths, (refusal,) = found[name].values()
        cells = (f"{small:.2f} to {large:.2f} s: {large / small:.1f}x" for small, large in growths)
        print(f"| {name} | {' | '.join(cells)} | {refusal:.2f} s |", flush=True)
    for output in sys.argv[1:]:
        Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
