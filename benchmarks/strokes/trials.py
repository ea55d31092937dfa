"""Three labelled images and eight others, and images with strokes that people drew.

Settings are chosen on the `tuning` trials, which hold no image that the others are tested on.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image

from benchmarks.runs import ROOT
from benchmarks.scribbles import scribbled
from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Example
from jcseg_jax.data.loading import load_dataset

SETS = ("aerial", "cracks", "camvid", "nuclei", "neurons")
TASKS = ("BTCV", "CHAOS", "HipXRay", "OCTA500", "PAXRay", "PanDental")
TUNING_TASKS = TASKS[1::2]
_LABELLED, _OTHERS, _LARGEST = 3, 8, (512, 672)
Pair = tuple[np.ndarray, np.ndarray]  # an RGB image, and its mask with -1 for void


class Trial(NamedTuple):
    classes: int
    labelled: list[Pair]
    strokes: list[np.ndarray]
    others: list[Pair]


class Drawing(NamedTuple):
    image: np.ndarray
    strokes: np.ndarray  # -1 is unlabelled, and 1 the object
    mask: np.ndarray


def trial(data: Path, name: str, seed: int, tuning: bool = False) -> Trial:
    classes, train, test = splits(data, name)
    random = np.random.default_rng([seed, tuning])
    if tuning:
        train, test = train[: len(train) // 2], train[len(train) // 2 :]
    chosen = random.choice(len(train), _LABELLED, replace=False)
    labelled = [middle(train[index]()) for index in chosen]
    spread = np.unique(np.linspace(0, len(test) - 1, _OTHERS).round().astype(int))
    strokes = [scribbled(mask, int(random.integers(1 << 30))) for _, mask in labelled]
    return Trial(classes, labelled, strokes, [middle(test[index]()) for index in spread])


def whole_trial(data: Path, name: str, tuning: bool = False) -> Trial:
    """With all training images in a random order, and no strokes."""
    classes, train, _ = splits(data, name)
    order = np.random.default_rng(0).permutation(len(train) // (2 if tuning else 1))
    labelled = [middle(train[index]()) for index in order]
    return Trial(classes, labelled, [], trial(data, name, 0, tuning).others)


def drawings(data: Path, task: str) -> Iterator[Drawing]:
    """Each image once for each person who drew on it."""
    folder = data / "strokes" / task
    for path in sorted(folder.glob("strokes_*/*.png")):
        image = np.array(Image.open(folder / "images" / path.name).convert("RGB"))
        files = path, folder / "masks" / path.name
        yield Drawing(image, *(np.array(Image.open(own)).astype(np.int16) - 1 for own in files))


def mean_iou(masks: list[np.ndarray], found: list[np.ndarray], classes: int) -> float:
    """In percent, over the classes that the masks have."""
    pairs = [(classes * m.astype(int) + f)[m >= 0] for m, f in zip(masks, found, strict=True)]
    matrix = np.bincount(np.concatenate(pairs), minlength=classes**2).reshape(classes, classes)
    hits, truth = np.diag(matrix), matrix.sum(axis=1)
    return 100 * float(np.mean(hits[truth > 0] / (truth + matrix.sum(axis=0) - hits)[truth > 0]))


def dice(mask: np.ndarray, found: np.ndarray) -> float:
    return 200 * float(
        np.sum((mask == 1) & (found == 1)) / (np.sum(mask == 1) + np.sum(found == 1))
    )


def splits(data: Path, name: str) -> tuple[int, list[Callable[[], Pair]], list[Callable[[], Pair]]]:
    if name == "neurons":
        stack, labels = (tifffile.imread(data / name / f"{n}.tif") for n in ("stack", "labels"))
        slices = [partial(_slice, *pair) for pair in zip(stack, labels, strict=True)]
        return 5, slices[:12], slices[12:]
    if name == "nuclei":
        images = (sorted((data / name / split / "images").iterdir()) for split in ("train", "test"))
        train, test = ([partial(_nuclei, path) for path in own] for own in images)
        return 2, train, test
    config = load_config(ROOT / "configs" / f"{name}.yaml", [f"data.root={data / name}"])
    dataset = load_dataset(config.data, data, 0)
    train, test = ([partial(_read, e) for e in dataset.splits[own]] for own in ("train", "test"))
    return len(dataset.classes), train, test


def _read(example: Example) -> Pair:
    image = example.read_image()
    return image, example.read_labels(image.shape[:2])


def _slice(grey: np.ndarray, labels: np.ndarray) -> Pair:
    return np.dstack([grey] * 3), labels.astype(np.int16)


def _nuclei(path: Path) -> Pair:
    numbers = np.array(Image.open(path.parent.parent / "masks" / f"{path.stem}.png"))
    return np.array(Image.open(path).convert("RGB")), (numbers > 0).astype(np.int16)


def middle(pair: Pair) -> Pair:
    starts = [
        max(0, (side - most) // 2) for side, most in zip(pair[1].shape, _LARGEST, strict=True)
    ]
    window = tuple(slice(at, at + most) for at, most in zip(starts, _LARGEST, strict=True))
    return np.ascontiguousarray(pair[0][window]), np.ascontiguousarray(pair[1][window])
