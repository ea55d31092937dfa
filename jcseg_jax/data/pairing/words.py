"""What the words in folder and file names usually mean."""

import re
from pathlib import PurePath

from jcseg_jax.data.files import tidy

_LABELS = re.compile(
    r"mask|label|annot|truth|manual|segmentation|segmap|semantic|trimap|scribble|strokes|painted"
    r"|(?<![a-z])(?:gt|(?:ann|seg|lbl|target)s?(?![a-z]))"
)
_IMAGES = re.compile(r"image|img|photo|picture|frame|input")
_BY_PRODUCTS = re.compile(
    r"colou?r|instance|object|panoptic|visual|viz|overlay|preview|rgb|masks_human|predict|outline"
    r"|(?<![a-z])(?:vis|inst|preds?|flows?|depth|edges?|thumb(?:nail)?s?)(?![a-z])"
)
_SPLITS = re.compile(
    r"(?<![a-z])(train|val|test)(?:ing|id|idation)?"
    r"(?=[^a-z]|$|annot|set|data|im|label|mask)"
    r"|(?<=^images|^labels)(tr|ts)$"  # nnU-Net's
)
_SHORT_SPLITS = {"tr": "train", "ts": "test"}


def stem_key(name: str) -> str:
    """What is compared of a name that has no type: `Plots/A` -> `a`."""
    return tidy(name.rpartition("/")[2]).casefold()


def names_labels(name: str) -> bool:
    """Of `labelled_images` and `image_labels`, the last word decides."""
    name = name.casefold()
    last = [
        max((m.start() for m in words.finditer(name)), default=-1) for words in (_LABELS, _IMAGES)
    ]
    return last[0] > last[1] or (last[0] >= 0 and name.startswith(("mask", "gt")))


def names_images(name: str) -> bool:
    """`rgb` alone is an image, and `labels_rgb` is not."""
    match = re.search(rf"{_IMAGES.pattern}|(?<![a-z])(?:rgb|raw)(?![a-z])", name.casefold())
    return bool(match) and not names_labels(name)


def names_strokes(name: str) -> bool:
    return bool(re.search("scribble|strokes", name.casefold()))


def names_by_product(name: str) -> bool:
    """Exports often hold instance masks and coloured previews beside the class masks."""
    return bool(_BY_PRODUCTS.search(name.casefold()))


def split_named(path: PurePath) -> str | None:
    """`train`, `val` or `test`, by the last part of the path that names one."""
    matches = (_SPLITS.search(part.casefold()) for part in reversed(path.parts))
    return next((match[1] or _SHORT_SPLITS[match[2]] for match in matches if match), None)


def without_split(name: str) -> str:
    """`trainannot` and `testannot` -> `annot`."""
    return _SPLITS.sub("", name.casefold())


def in_label_folder(path: PurePath) -> bool:
    """By the nearest folder whose name tells images from labels."""
    telling = (part for part in path.parts[-2::-1] if names_labels(part) or names_images(part))
    return names_labels(next(telling, ""))
