"""What the words in folder and file names usually mean."""

import re
from pathlib import PurePath

_LABELS = re.compile(
    r"mask|label|annot|truth|manual|segmentation|segmap|trimap|(?<![a-z])(?:gt|(?:ann|seg|lbl|target)s?(?![a-z]))"
)
_IMAGES = re.compile(r"image|img|photo|picture|frame|input|(?<![a-z])(?:rgb|raw)(?![a-z])")
_BY_PRODUCTS = re.compile(r"colou?r|instance|object|panoptic|visual|viz|overlay|preview|rgb")
_SPLITS = re.compile(
    r"(?<![a-z])(train|val|test)(?:ing|id|idation)?"
    r"(?=[^a-z]|$|annot|set|data|im|label|mask)"
)


def names_labels(name: str) -> bool:
    """Of `labelled_images` and `image_labels`, the last word decides."""
    name = name.casefold()
    last = [
        max((m.start() for m in words.finditer(name)), default=-1) for words in (_LABELS, _IMAGES)
    ]
    return last[0] > last[1] or (last[0] >= 0 and name.startswith(("mask", "gt")))


def names_images(name: str) -> bool:
    return bool(_IMAGES.search(name.casefold())) and not names_labels(name)


def names_by_product(name: str) -> bool:
    """Exports often hold instance masks and coloured previews beside the class masks."""
    return bool(_BY_PRODUCTS.search(name.casefold()))


def split_named(path: PurePath) -> str | None:
    """`train`, `val` or `test`, by the last part of the path that names one."""
    matches = (_SPLITS.search(part.casefold()) for part in reversed(path.parts))
    return next((match[1] for match in matches if match), None)


def in_label_folder(path: PurePath) -> bool:
    """By the nearest folder whose name tells images from labels."""
    telling = (part for part in path.parts[-2::-1] if names_labels(part) or names_images(part))
    return names_labels(next(telling, ""))
