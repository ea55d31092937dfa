"""One mask for each class, named after it: `leaf/a.png`, `a/leaf.png` or `a_leaf.png`."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.classes import background_of, class_key
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.stored import is_grey
from jcseg_jax.errors import InputError

_SEPARATOR = re.compile(r"[-_. ]")


def group_by_class(
    labels: dict[Path, str], images: list[str], classes: list[str]
) -> dict[int, dict[Path, str]]:
    """Each class's files, named without the class. Empty unless most files are named so."""
    indices = {class_key(name): index for index, name in enumerate(classes)}
    groups: dict[int, dict[Path, str]] = defaultdict(dict)
    words = extra_words(labels, images, lambda word: class_key(word) in indices)
    for path, (word, rest) in words.items():
        groups[indices[class_key(word)]][path] = rest
    # An image without such files may have an ordinary mask, as a corrected prediction is.
    done = {rest.casefold() for group in groups.values() for rest in group.values()}
    bare = set(map(str.casefold, images)) - done
    others = sum(name.casefold() not in bare for name in labels.values())
    return groups if 2 * sum(map(len, groups.values())) > others else {}


def extra_words(
    labels: dict[Path, str], images: list[str], may_be_class: Callable[[str], bool]
) -> dict[Path, tuple[str, str]]:
    """For masks whose name is an image's and one more word: that word, and the rest."""
    photos = [PurePosixPath(name.casefold()) for name in images]
    names, stems = set(map(str, photos)), {photo.name for photo in photos}
    # Images may be sorted by class too, with one ordinary mask each.
    folders = {part for photo in photos for part in photo.parent.parts}
    extras = {}
    for path, name in labels.items():
        for word, rest in () if name.casefold() in names else _cuts(PurePosixPath(name)):
            names_image = rest.name.casefold() in stems and word.casefold() not in folders
            if names_image and may_be_class(word):
                extras[path] = word, str(rest)
                break
    return extras


def _cuts(name: PurePosixPath) -> Iterator[tuple[str, PurePosixPath]]:
    """Each word that may be a class, with the name that is left without it."""
    for at, part in enumerate(name.parts):
        yield part, PurePosixPath(*name.parts[:at], *name.parts[at + 1 :])
    for separator in _SEPARATOR.finditer(name.name):
        before, after = name.name[: separator.start()], name.name[separator.end() :]
        yield after, name.parent / before
        yield before, name.parent / after


def read_per_class(
    reader: MaskReader, files: dict[int, Path], only_one: bool, shape: tuple[int, int]
) -> np.ndarray:
    """With `only_one` file for every image, they may be ordinary masks sorted by class."""
    if only_one:
        ((label, path),) = files.items()
        with contextlib.suppress(InputError):
            if ((labels := reader.read(path, shape)) == label).any():
                return labels
    blank = background_of(reader.legend.classes)
    labels = np.full(shape, blank, np.int16)
    layers = [
        (label, _foreground(reader, path, shape)) for label, path in files.items() if label != blank
    ]
    for label, layer in sorted(layers, key=lambda pair: -np.count_nonzero(pair[1] > 0)):
        if (labels[layer > 0] != blank).any():
            reader.remark("Where class masks overlap, the smaller is on top", files[label])
        labels[layer > 0] = label
    for _, layer in layers:
        labels[(layer == VOID) & (labels == blank)] = VOID
    return labels


def _foreground(reader: MaskReader, path: Path, shape: tuple[int, int]) -> np.ndarray:
    """1 for the class, 0 for any other, and void where the file has no data."""
    mask = reader.open(path, shape)
    if mask.paged:
        raise InputError(f"{path}: has several pages. Save each slice as its own file.")
    is_blank = mask.has_alpha and len(mask.pixels) == 1 and not mask.pixels[0, -1]
    values = (mask.shown if is_grey(mask.shown) and mask.shown.any() else mask.colours).max(axis=1)
    if is_blank or reader.is_in_alpha(mask):
        values = mask.pixels[:, -1]
    # Several small values number the instances, and several up to white are smoothed edges.
    smoothed = mask.lossy or (values.max() == 255 and len(np.unique(values[values > 0])) > 1)
    if smoothed and not reader.snaps:
        raise InputError(
            f"{path}: is one class's mask, and has values between 0 and 255. If they are smoothed "
            "edges, set data.snap_masks: true."
        )
    is_class = values > (127 if smoothed else 0)
    return mask.labels(np.where(values < 0, VOID, is_class).astype(np.int8))
