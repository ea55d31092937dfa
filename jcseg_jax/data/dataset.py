"""A data set as a list of examples that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
import scipy
from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import UNNUMBERED, VOID
from jcseg_jax.data.fingerprints import Fingerprints
from jcseg_jax.data.image_reading import EIGHT_BIT, ImageReading
from jcseg_jax.data.looks import Appearance, Look
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.maps import Grid
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.shapes.boxes import Layer
from jcseg_jax.data.volume import Volume
from jcseg_jax.errors import abridged

RUNS = 5  # that a lone stack or sequence is cut into, for a test split
_GAP = 3  # pixels
# int16 class indices with VOID, given the image's (height, width)
LabelReader = Callable[[tuple[int, int]], np.ndarray]
# Takes what was found, as a clause that many files can share, and where.
Remark = Callable[[str, object], None]


def clear_of(marks: np.ndarray) -> np.ndarray:
    """Where a pixel may be tested: away from the marked ones, which give their neighbours away."""
    return ~scipy.ndimage.maximum_filter(marks, 2 * _GAP + 1)


class Pieces(NamedTuple):
    """What a split keeps on one side, where that is not the image: polygons, blocks or slices."""

    kinds: dict[str, int]  # by their names. Each side gets its share of each kind.
    # Each pixel's place in a list of names, or -1. Without it, the image is within one piece.
    owners: Callable[[], tuple[np.ndarray, list[str]]] | None = None


@dataclass(frozen=True)
class Example:
    name: str
    source: str  # what to call the image in an error
    read_image: Callable[[], np.ndarray]  # uint8 RGB, upright
    read_labels: LabelReader | None = None
    tags: frozenset[int] | None = None
    file: PictureFile | None = None  # None for a generated image
    # That of the masks among which its own lies, given the data set's classes.
    mask_style: Callable[[list[str]], MaskStyle] | None = None
    pieces: Pieces | None = None
    read_rendering: Callable[[], Rendering] | None = None  # if there may be more than colours
    # A number above 0 for each value of its mask, or None unless masks number their objects.
    read_objects: Callable[[tuple[int, int]], np.ndarray | None] | None = None
    numbers_all: bool = True  # Or else `read_objects` gives 0 and UNNUMBERED itself.
    # Its shapes, in a data set that has boxes. `read_labels` fills those, until they are outlined.
    read_layers: Callable[[tuple[int, int]], list[Layer]] | None = None
    empty_boxes: tuple[str, ...] = ()  # the names of those that were given no outline
    # Marks the pixels whose labels it has, if the others' belong to another chip or split.
    scope: Callable[[], np.ndarray] | None = None
    grid: Grid | None = None  # of a map's chip
    group: int = -1  # shared with its copies and its sequence's frames, if a cut has found them
    answers: tuple[tuple[int, int, int], ...] = ()  # each a row, a column and a class
    place: tuple[Volume, int] | None = None  # of a slice over depth

    @property
    def part(self) -> Part:
        return Part.of(self.file.path if self.file else Path())

    @property
    def origin(self) -> str:
        """The same for all slices of a stack, and for all chips of a map."""
        return str(self.part.file) if self.pieces and self.file else self.source

    def within(self, scope: Callable[[], np.ndarray]) -> Self:
        """With no label outside of the marked pixels."""
        read, outer = self.read_labels, self.scope
        return replace(
            self,
            read_labels=read and (lambda shape: np.where(scope(), read(shape), np.int16(VOID))),
            scope=(lambda: scope() & outer()) if outer else scope,
        )

    def objects(self, labels: np.ndarray) -> np.ndarray | None:
        """Given its labels: any objects' numbers, with 0 for the background, VOID or UNNUMBERED."""
        if (numbers := self.read_objects and self.read_objects(labels.shape)) is None:
            return None
        if not self.numbers_all:
            return np.where(labels == VOID, UNNUMBERED, numbers)
        return np.where(labels > 0, numbers, labels)

    def rendering(self) -> Rendering:
        return self.read_rendering() if self.read_rendering else Rendering(self.read_image())

    def read_by(self, read: Callable[[], Rendering]) -> Self:
        return replace(self, read_image=lambda: read().rgb, read_rendering=read)


@dataclass(frozen=True)
class ImageFacts:
    """What one reading of an image tells."""

    digest: str  # of its pixels
    shape: tuple[int, int]
    fingerprint: np.ndarray
    missing: Runs | None  # 1 where it has no data
    bands: int  # that the heads read in place of the colours
    look: Look
    zoom: tuple[float, float] | None  # a pixel's sides in the usual image's
    gaps: str  # words for those of a band, if they take much of its data away


class SplitRecord(Settings):
    """The sides that a run gave its images. Later runs in its folder, and evaluation, keep them."""

    format_version: Literal[1, 2] = 2
    seed: int
    holdout: float
    validation_fold: int | None
    train: list[str] = Field(default=[])
    test: list[str] = Field(default=[])  # with a validation fold, that fold
    reserved: list[str] = Field(default=[])  # the test side, which no fold uses


class Findings:
    """Notes that arise file by file, gathered so that each kind is told once."""

    def __init__(self) -> None:
        self._places: dict[str, set[str]] = {}

    def add(self, finding: str, place: object) -> None:
        self._places.setdefault(finding, set()).add(str(place))

    def notes(self) -> list[str]:
        """In an order that does not depend on which thread came first."""
        findings = sorted(self._places.items())
        return [f"{finding}: {abridged(sorted(places))}." for finding, places in findings]


@dataclass
class Dataset:
    classes: list[str]
    splits: dict[str, list[Example]]
    answered: list[Example] = field(default_factory=list)  # yet to join the training split
    problems: list[str] = field(default_factory=list)  # each stops training
    questions: list[str] = field(default_factory=list)  # so does each of these, but not `init`
    scores_repeats: bool = False  # whether a given test split is scored whole, as others did
    has_only_boxes: bool = False
    is_cut: bool = False  # whether the test split was cut from the training images
    record: SplitRecord | None = None  # of a cut that was made in loading
    trained_on: Fingerprints | None = None  # a saved model's, or what `check_data` finds
    # The images that the cut has read, by their source, so that the survey need not.
    inspected: dict[str, ImageFacts] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    searched: set[Path] = field(default_factory=set)  # folders
    accounted: set[Path] = field(default_factory=set)  # files that are used, or have a note
    label_files: set[Path] = field(default_factory=set)  # those among them that hold labels
    reading: ImageReading = EIGHT_BIT
    resolution: str | None = None  # at which its slides are read
    appearance: Appearance | None = None  # of the training images, where they are not among these
    insist: bool = False  # on images that cannot be meant as the training images are
    findings: Findings = field(default_factory=Findings)  # the survey turns them into notes
    # Called after the survey, to judge what only all examples together can show.
    reviews: list[Callable[["Dataset"], None]] = field(default_factory=list)

    def mask_style(self) -> MaskStyle:
        """That of the first folder of training masks. Shapes and tags give grey indices."""
        for name in sorted(self.splits, key=lambda name: name != "train"):
            for example in self.splits[name]:
                if example.mask_style:
                    return example.mask_style(self.classes)
        return MaskStyle(codes=tuple(range(len(self.classes))))
