"""One image's shapes, and the labels that they make."""

import base64
import io
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, starmap
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data import classes
from jcseg_jax.data.class_files import read_class_file
from jcseg_jax.data.classes import BACKGROUND, background_of, class_key, merge_spellings
from jcseg_jax.data.dataset import VOID, Dataset, Example, LabelReader
from jcseg_jax.data.documents import SURPRISES, cause_of
from jcseg_jax.data.files import tidy
from jcseg_jax.data.pairing.selection import SplitReader, read_splits
from jcseg_jax.data.rasters.decoding import open_picture
from jcseg_jax.data.shapes.boxes import Layer, are_boxes, paint, repeats
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError

IGNORE = "__ignore__"
_BOXES = (
    "Some labels are {}. Training turns each into an outline with SAM 2.1, while `jcseg check` "
    "counts all of its pixels. If they are meant as areas, set data.fill_boxes: true."
)


class Shape(NamedTuple):
    label: str
    draw: Callable[[Size], Spans]  # one of `SURPRISES` means that the shape is odd
    layer: int = 0
    is_box: bool = False  # whether it only bounds its object
    corners: np.ndarray | None = None  # if it has four, in a format where it may be a box for that
    name: str = ""  # its id, or else its place among the image's shapes


class Drawing(NamedTuple):
    source: str  # the file, and the image if the file has several
    shapes: Sequence[Shape] = ()
    faults: Sequence[tuple[str, str]] = ()  # each other item's name, and why it is no shape
    size: Size | None = None  # of the image that was drawn on
    error: str | None = None  # why it cannot be painted at all


DrawnExamples = Iterable[tuple[Example, Drawing | None]]


def make_drawing(
    source: object, items: Iterable[Any], to_shape: Callable[[Any], Shape], size: Any = (0, 0)
) -> Drawing:
    """One odd item does not spoil the others. Height and width may be text, 0 or None."""
    shapes, faults = [], []
    for place, item in enumerate(items, 1):
        key = item.get("id") if isinstance(item, dict) else None
        name = f"shape {place}" if key is None else f"id {key}"
        try:
            shapes.append(to_shape(item)._replace(name=name))
        except SURPRISES as error:
            faults.append((name, cause_of(error)))
    height, width = (round(float(side or 0)) for side in size)
    return Drawing(str(source), shapes, faults, (height, width) if min(height, width) > 0 else None)


def label_text(value: Any) -> str:
    if not isinstance(value, str | int) or not tidy(str(value)):
        raise ValueError("it has no label")
    return tidy(str(value))


def png_mask(encoded: str) -> np.ndarray:
    """The painted pixels of a PNG in base64: not transparent if any can be, and else not black."""
    content = io.BytesIO(base64.b64decode(encoded.rpartition(",")[2]))
    try:
        picture = open_picture(content, "its mask", ["PNG"])
        if not picture.has_transparency_data:
            return np.asarray(picture.convert("L")) > 0
        colours = np.asarray(picture.convert("RGBA"))
    except (OSError, SyntaxError):
        raise ValueError("its mask is no PNG") from None
    opaque, coloured = colours[..., 3] > 0, colours[..., :3].max(axis=2) > 0
    return coloured if opaque.all() and coloured.any() else opaque


def load_drawings(
    settings: DataSettings,
    drawings: Collection[Drawing],
    pair: Callable[[SplitReader], DrawnExamples],
    declared: Sequence[str] = (),
    has_background: bool = True,
) -> Dataset:
    """The data set in which `pair` gives each split's images their drawings.

    Its classes are the config's, or else those that the files have `declared` and drawn.
    """
    if not settings.splits():
        raise InputError("data.train: is missing. Add it, or let `jcseg init` write the config.")
    shapes = [shape for drawing in drawings for shape in drawing.shapes]
    faults = [f"{name} of {on.source}: {cause}" for on in drawings for name, cause in on.faults]
    if faults and not shapes:
        raise InputError(f"{faults[0]}, and no other shape can be read. Export them again.")
    drawn, notes = [shape.label for shape in shapes if shape.label != IGNORE], list[str]()
    names = _listed_classes(settings) or _found_classes(declared, drawn, has_background, notes)
    indices = classes.match_names(drawn, names, notes) | {IGNORE: VOID}
    dataset = Dataset(names, {}, notes=notes)
    boxes = set[int]() if settings.fill_boxes else _boxes_among(shapes, dataset)
    layers = partial(_layers, dataset, indices, boxes)

    def labelled(example: Example, drawing: Drawing | None) -> tuple[Example, LabelReader | None]:
        if not drawing:
            return example, None
        read = partial(layers, drawing)
        return replace(example, read_layers=read if boxes else None), partial(_filled, read)

    def read(split: SplitReader) -> list[Example]:
        pairs = list(pair(split))
        dataset.problems += [drawing.error for _, drawing in pairs if drawing and drawing.error]
        return split.labelled(starmap(labelled, pairs))

    return read_splits(dataset, settings, read)


def _listed_classes(settings: DataSettings) -> list[str]:
    if not isinstance(settings.classes, str):
        return list(settings.classes or ())
    entries = read_class_file(settings.folder / settings.classes, settings.encoding)
    names = merge_spellings((entry.name for entry in entries if entry.name != IGNORE), [])
    # Tools leave the background out of such files.
    return names if background_of(names) != VOID else [BACKGROUND, *names]


def _found_classes(
    declared: Sequence[str], drawn: list[str], has_background: bool, notes: list[str]
) -> list[str]:
    skipped = {IGNORE, BACKGROUND} if has_background else {IGNORE}
    skipped = {name for name in {*declared, *drawn} if class_key(name) in skipped}
    names = merge_spellings((name for name in (*declared, *drawn) if name not in skipped), notes)
    classes.note_instances(names, notes)
    return [BACKGROUND] * has_background + (names if declared else sorted(names))


def _boxes_among(shapes: list[Shape], dataset: Dataset) -> set[int]:
    """The ids of the shapes that are to be outlined. Void and the background are areas."""
    shapes = [shape for shape in shapes if class_key(shape.label) not in (IGNORE, BACKGROUND)]
    boxes, others = [s for s in shapes if s.is_box], [s for s in shapes if not s.is_box]
    rectangles = [*compress(others, are_boxes([shape.corners for shape in others]))]
    if boxes or rectangles:
        kind = "boxes, or rectangular polygons that are taken for boxes" if rectangles else "boxes"
        dataset.notes.append(_BOXES.format(kind))
    dataset.has_only_boxes = bool(boxes) and not others
    return set(map(id, boxes + rectangles))


def _filled(read_layers: Callable[[Size], list[Layer]], size: Size) -> np.ndarray:
    layers, labels = read_layers(size), np.empty(size, np.int16)
    paint(labels, layers)
    return labels


def _layers(
    dataset: Dataset, indices: dict[str, int], boxes: set[int], drawing: Drawing, size: Size
) -> list[Layer]:
    """The first is the blank image. Smaller shapes go on top, so that they stay visible."""
    _check_fit(drawing, size)
    remark, faults, painted = dataset.findings.add, list(drawing.faults), []
    blank = background_of(dataset.classes)
    for shape in drawing.shapes:
        try:
            spans = shape.draw(size)
        except InputError as error:
            raise InputError(f"{drawing.source}: {error}") from None
        except SURPRISES as error:
            faults.append((shape.name, cause_of(error)))
            continue
        if spans.area:
            painted.append((shape, spans))
        else:
            faults.append((shape.name, "it covers no pixel"))
    for name, cause in faults:
        remark(f"A shape is skipped ({cause})", f"{name} of {drawing.source}")
    if not painted and not faults:
        rest = "void" if blank == VOID else "background"
        remark(f"With no shapes, all is {rest}", drawing.source)
    painted.sort(key=lambda pair: (pair[0].layer, -pair[1].area))
    layers = [Layer(indices[on.label], spans, id(on) in boxes, on.name) for on, spans in painted]
    # The box of a class that is not listed needs no outline.
    layers = [layer for layer in layers if not layer.is_box or layer.label != blank]
    covers = repeats(layers, size[1])
    for at, cover in covers.items():
        pair = f"{layers[at].name} under {layers[cover].name}"
        remark("A box is skipped (another lies in its place)", f"{pair} of {drawing.source}")
    whole = Spans(np.array([0]), np.array([size[0] * size[1]]))
    return [Layer(blank, whole), *(layer for at, layer in enumerate(layers) if at not in covers)]


def _check_fit(drawing: Drawing, size: Size) -> None:
    if drawing.error:
        raise InputError(drawing.error)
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
