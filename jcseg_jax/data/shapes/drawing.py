"""One image's shapes, and the labels that they make."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.class_files import read_class_file
from jcseg_jax.data.classes import (
    BACKGROUND,
    background_of,
    class_key,
    match_names,
    merge_spellings,
    note_instances,
)
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.documents import SURPRISES, cause_of
from jcseg_jax.data.files import tidy
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

Item = TypeVar("Item")
_IGNORE = "__ignore__"


class Shape(NamedTuple):
    label: str
    draw: Callable[[Size], Spans]  # one of `SURPRISES` means that the shape is odd
    layer: int = 0
    is_box: bool = False


@dataclass(frozen=True)
class Drawing:
    source: str  # the file, and the image if the file has several
    shapes: list[Shape]
    faults: list[str]  # why each of its other items is no shape
    size: Size | None = None  # of the image that was drawn on
    error: str | None = None  # why it cannot be painted at all


def make_drawing(
    source: object,
    items: Iterable[Item],
    to_shape: Callable[[Item], Shape],
    height: Any = None,
    width: Any = None,
) -> Drawing:
    """One odd item does not spoil the others. Sizes may be text, and 0 means unknown."""
    shapes, faults = [], []
    for item in items:
        try:
            shapes.append(to_shape(item))
        except SURPRISES as error:
            faults.append(cause_of(error))
    size = round(float(height or 0)), round(float(width or 0))
    return Drawing(str(source), shapes, faults, size if min(size) > 0 else None)


def label_text(value: Any) -> str:
    if not isinstance(value, str | int) or not tidy(str(value)):
        raise ValueError("it has no label")
    return tidy(str(value))


class Painter:
    """Starts a data set whose classes are the config's, or else those declared and drawn."""

    def __init__(
        self,
        settings: DataSettings,
        declared: Sequence[str],
        drawings: Iterable[Drawing],
        has_background: bool = True,
    ) -> None:
        notes: list[str] = []
        drawn, outlines, faults = Counter[str](), 0, list[str]()
        for drawing in drawings:
            drawn.update(shape.label for shape in drawing.shapes)
            outlines += sum(not shape.is_box for shape in drawing.shapes)
            faults += [f"{drawing.source}: {fault}" for fault in drawing.faults]
        classes = _listed_classes(settings) or _found_classes(
            declared, drawn, has_background, notes
        )
        self._indices = match_names((n for n in drawn if n != _IGNORE), classes, notes) | {
            _IGNORE: VOID
        }
        self._blank = background_of(classes)
        self.dataset = Dataset(classes, {}, notes=notes)
        if faults and not drawn:
            raise InputError(f"{faults[0]}, and no other shape can be read. Export them again.")
        if drawn and not outlines and settings.train:
            self.dataset.problems.append(
                "data: the annotations have boxes only, and a box is not enough. Export them with "
                "their polygons or masks."
            )

    def blank(self, size: Size) -> np.ndarray:
        return np.full(size, self._blank, np.int16)

    def paint(self, drawing: Drawing, size: Size) -> np.ndarray:
        """Within a layer, smaller shapes go on top, so that they stay visible."""
        if drawing.error:
            raise InputError(drawing.error)
        _check_size(drawing, size)
        remark, faults, painted = self.dataset.findings.add, list(drawing.faults), []
        for shape in drawing.shapes:
            try:
                spans = shape.draw(size)
            except InputError as error:
                raise InputError(f"{drawing.source}: {error}") from None
            except SURPRISES as error:
                faults.append(cause_of(error))
                continue
            if not spans.area:
                faults.append("it covers no pixel")
            elif shape.is_box:
                remark("Boxes without an outline are filled", drawing.source)
            painted.append((shape, spans))
        for fault in faults:
            remark(f"A shape is skipped ({fault})", drawing.source)
        if not painted and not faults:
            remark(
                f"With no shapes, all is {'void' if self._blank == VOID else 'background'}",
                drawing.source,
            )
        labels = self.blank(size)
        for shape, spans in sorted(painted, key=lambda one: (one[0].layer, -one[1].area)):
            spans.paint(labels, self._indices[shape.label])
        return labels


def _listed_classes(settings: DataSettings) -> list[str]:
    if not isinstance(settings.classes, str):
        return list(settings.classes or ())
    entries = read_class_file(settings.folder / settings.classes, settings.encoding)
    names = merge_spellings((entry.name for entry in entries if entry.name != _IGNORE), [])
    # Tools leave the background out of such files.
    return names if background_of(names) != VOID else [BACKGROUND, *names]


def _found_classes(
    declared: Sequence[str], drawn: Counter[str], has_background: bool, notes: list[str]
) -> list[str]:
    def is_own(name: str) -> bool:
        return name != _IGNORE and not (has_background and class_key(name) == BACKGROUND)

    names = merge_spellings(filter(is_own, [*declared, *drawn.elements()]), notes)
    note_instances(names, notes)
    return [BACKGROUND] * has_background + (names if declared else sorted(names))


def _check_size(drawing: Drawing, size: Size) -> None:
    if drawing.size and drawing.size != size:
        fix = "Use the image that was annotated."
        if drawing.size == size[::-1]:
            fix = (
                "The tool may have ignored the image's EXIF rotation: remove that tag, or rotate "
                "the pixels and annotate again."
            )
        raise InputError(
            f"{drawing.source}: the outlines were drawn at {drawing.size[1]}x{drawing.size[0]}, "
            f"but the upright image is {size[1]}x{size[0]}. {fix}"
        )
