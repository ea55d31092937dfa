"""Objects from the data sets' masks, and the clicks and boxes that are simulated on them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.measure import label

from benchmarks.strokes.trials import splits
from jcseg_jax.backbones.sam.outliner import Prompt
from jcseg_jax.data.rasters.window import Window

SETS = ("camvid", "aerial", "nuclei")
SMALLEST = 400  # pixels, but for the nuclei
Outline = Callable[[Prompt], np.ndarray]  # gives boolean masks, best first


class Scene(NamedTuple):
    image: np.ndarray
    classes: np.ndarray  # -1 is void
    numbers: np.ndarray  # each object's, and 0 elsewhere
    objects: np.ndarray  # the numbers of those that are large enough, in a random order


def scenes(data: Path, name: str, count: int, tuning: bool = False) -> Iterator[Scene]:
    """Evenly spread over the test images, or for `tuning` over the training images.

    An object is a nucleus, or a connected part of any class, be it a car or a network of roads.
    """
    readers = splits(data, name)[1 if tuning else 2]
    for index in (np.arange(count) * 2 + 1) * len(readers) // (2 * count):
        image, classes = readers[index]()
        if name == "nuclei":
            masks = sorted((data / name / ("train" if tuning else "test") / "masks").iterdir())
            numbers = np.array(Image.open(masks[index]))
        else:
            numbers = label(classes, background=-1)
        is_large = np.bincount(numbers.ravel())[1:] >= (1 if name == "nuclei" else SMALLEST)
        objects = np.random.default_rng(index).permutation(np.flatnonzero(is_large) + 1)
        yield Scene(image, classes, numbers, objects)


def extent(mask: np.ndarray) -> Window:
    rows, columns = (np.flatnonzero(mask.any(axis=axis)).tolist() for axis in (1, 0))
    return Window.between(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1)


def innermost(mask: np.ndarray) -> tuple[float, tuple[int, int]]:
    """How far the pixel that lies deepest in a mask is from its border, and that pixel."""
    if not mask.any():
        return 0, (0, 0)
    box = extent(mask)
    depth = ndimage.distance_transform_edt(np.pad(mask[box.slices()], 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return depth.max(), (box.top + int(row), box.left + int(column))


def ious(masks: np.ndarray, truth: np.ndarray) -> list[float]:
    return [100 * np.count_nonzero(m & truth) / np.count_nonzero(m | truth) for m in masks]


def prompted(outline: Outline, truth: np.ndarray) -> dict[str, tuple[Prompt, np.ndarray]]:
    """The prompts of a simulated user, and the outlines that each was offered.

    As in SAM's paper, the first click is deepest in the object, and each later one is deepest in
    the error of the best outline so far.
    """
    prompt = Prompt([innermost(truth)[1]], [])
    trials = {"click": (prompt, masks := outline(prompt))}
    for _ in range(2):
        best = masks[np.argmax(ious(masks, truth))]
        (depth, lacking), (excess, beyond) = innermost(truth & ~best), innermost(best & ~truth)
        if depth > excess:
            prompt = prompt._replace(inside=[*prompt.inside, lacking])
        elif excess:
            prompt = prompt._replace(outside=[*prompt.outside, beyond])
        masks = outline(prompt)
    box = extent(truth)
    boxed = Prompt(box=(box.top, box.left, box.bottom, box.right))
    return trials | {"clicks": (prompt, masks), "box": (boxed, outline(boxed))}
