"""The report's pictures of single images, and the sheet that holds them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from PIL import Image

from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.images import encoded, resize_labels, shrink_image
from jcseg_jax.data.shapes.spans import Spans
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.evaluation.pictures import colour

_SIDE, _GAP = 400, 4
_OUTLINED_IMAGES, _OUTLINES_OF_EACH, _OUTLINE_SIDE = 8, 2, 200


class Shown(NamedTuple):
    """One image, with label maps of its size."""

    name: str
    remark: str
    photo: np.ndarray
    truth: np.ndarray | None
    tags: list[str]
    predicted: np.ndarray
    uncalibrated: np.ndarray | None = None  # where calibration is the point

    def panels(self, classes: int) -> dict[str, np.ndarray]:
        """By their titles."""
        panels = {"photo": self.photo}
        for title, labels in self._maps().items():
            panels[title] = _over(self.photo, colour(labels, classes), 0.65)
        if self.truth is None:
            return panels
        is_wrong = (self.truth >= 0) & (self.truth != self.predicted)
        grey = (40 + 0.6 * self.photo.mean(axis=2, keepdims=True)).astype(np.uint8)
        wrong = _over(grey, colour(self.predicted, classes), 0.85)
        return panels | {"errors": np.where(is_wrong[..., None], wrong, grey)}

    @property
    def classes(self) -> list[int]:
        return np.unique([*self._maps().values()]).tolist()

    def _maps(self) -> dict[str, np.ndarray]:
        maps = dict(labels=self.truth, uncalibrated=self.uncalibrated, predicted=self.predicted)
        return {title: labels for title, labels in maps.items() if labels is not None}


def shown_of(
    checked: CheckedExample, classes: Sequence[str], remark: str, *predictions: np.ndarray
) -> Shown:
    photo, labels = shrink_image(checked.example.read_image(), _SIDE), checked.labels()
    missing = checked.missing.on_grid(photo.shape[:2]) if checked.missing else False
    truth = None if labels is None else resize_labels(labels, photo.shape)
    tags = [name for name, tagged in zip(classes, checked.tags, strict=True) if tagged]
    maps = (np.where(missing, -1, resize_labels(guess, photo.shape)) for guess in predictions)
    return Shown(checked.example.name, remark, photo, truth, tags, *maps)


class Outline(NamedTuple):
    """A close look at one box."""

    name: str  # with its image's
    label: str
    is_empty: bool
    picture: np.ndarray


def outlines_shown(examples: Sequence[CheckedExample], classes: Sequence[str]) -> list[Outline]:
    """Empty boxes first. The others are spread over the images, and over their boxes' sizes."""
    shown, boxed = [], [checked for checked in examples if checked.boxes]
    suspect = [checked for checked in boxed if checked.example.empty_boxes][: _OUTLINED_IMAGES // 2]
    others = [checked for checked in boxed if all(checked is not taken for taken in suspect)]
    for checked in suspect + spaced(others, _OUTLINED_IMAGES - len(suspect)):
        example, labels, numbers = checked.example, checked.labels(), checked.objects()
        assert example.read_layers and labels is not None and numbers is not None
        boxes = [pair for pair in enumerate(example.read_layers(checked.shape)) if pair[1].is_box]
        photo, empty = example.read_image(), example.empty_boxes
        chosen = [pair for pair in boxes if pair[1].name in empty][:_OUTLINES_OF_EACH]
        chosen += spaced([pair for pair in boxes if pair[1].name not in empty], _OUTLINES_OF_EACH)
        for number, box in chosen:
            tint = colour(np.array(box.label), len(classes))
            picture = _close_look(photo, box.spans, numbers == number, labels < 0, tint)
            name = f"{box.name} of {example.name}"
            shown.append(Outline(name, classes[box.label], box.name in empty, picture))
    return sorted(shown, key=lambda outline: not outline.is_empty)


def _close_look(
    photo: np.ndarray, box: Spans, is_object: np.ndarray, is_void: np.ndarray, tint: np.ndarray
) -> np.ndarray:
    box.paint(is_boxed := np.zeros(is_object.shape, np.uint8), 1)
    bounds = np.array([(side.start, side.stop) for side in scipy.ndimage.find_objects(is_boxed)[0]])
    steps = np.linspace(-0.75, 0.75, _OUTLINE_SIDE) * np.ptp(bounds, axis=1).max()
    places = np.floor(bounds.mean(axis=1)[:, None] + steps).astype(int)
    within = places.clip(0, np.array(is_object.shape)[:, None] - 1)
    at, is_seen = np.ix_(*within), np.outer(*(places == within))
    picture = np.where(is_object[at][..., None], _over(photo[at], tint, 0.4), photo[at])
    is_boxed = (is_boxed[at] > 0) & is_seen
    picture[is_void[at] & is_boxed & (np.indices(is_seen.shape).sum(axis=0) % 6 < 2)] = 160
    picture[is_boxed & ~scipy.ndimage.binary_erosion(is_boxed, iterations=2)] = 255
    return picture * is_seen[..., None]


def sheet(gallery: Sequence[Shown], classes: int) -> bytes:
    """A PNG with a row of panels for each image."""
    rows = [[*shown.panels(classes).values()] for shown in gallery]
    height, width = np.max([shown.photo.shape[:2] for shown in gallery], axis=0) + _GAP
    whole = Image.new("RGB", (max(map(len, rows)) * width, len(rows) * height), "white")
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            whole.paste(Image.fromarray(panel), (column * width + 2, row * height + 2))
    return encoded(whole, "png", compress_level=3)


def _over(photo: np.ndarray, colours: np.ndarray, share: float) -> np.ndarray:
    return (photo * (1 - share) + colours * share).astype(np.uint8)
