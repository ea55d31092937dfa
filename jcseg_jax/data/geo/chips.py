"""A scene's labelled windows, as examples that are small enough to train on."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.dataset import VOID, Example, Pieces
from jcseg_jax.data.geo.labels import LabelRaster, MapLabels, Shapes, draw
from jcseg_jax.data.grouping import spaced
from jcseg_jax.data.pairing.selection import example_of
from jcseg_jax.data.rasters.maps import Grid, Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.window import Size, Window, even_windows

_SIDE, _CORE = 640, 544
_BLOCKS_ACROSS, _SMALLEST_BLOCK = 5, 16
# Of chips that are all background: so many, or as many as have a shape.
_EMPTY_CHIPS = 64


class Chip(NamedTuple):
    """The cores cover the scene. The rest of a window is context, and carries no label."""

    window: Window
    core: Window

    def marks(self) -> np.ndarray:
        """Of the core, in the window."""
        marks = np.zeros(self.window.shape, bool)
        marks[self.core.slices(self.window)] = True
        return marks


def chips_of(shape: Size) -> Iterator[Chip]:
    sides = [min(side, _SIDE) for side in shape]
    for core in even_windows(shape, _SIDE if max(shape) <= _SIDE else _CORE):
        top, left = (
            int(np.clip(start - (side - length) // 2, 0, whole - side))
            for start, length, side, whole in zip(core[:2], core.shape, sides, shape, strict=True)
        )
        yield Chip(Window(top, left, *sides), core)


@dataclass(frozen=True)
class Labelling:
    scene: Scene
    name: str
    sources: Sequence[MapLabels]
    background: int  # the class of what lies outside the shapes, or VOID
    areas: Sequence[Shapes] = ()  # If there are any, the background ends with them.
    stays_whole: bool = False  # on one side of a split

    def examples(self) -> list[Example]:
        every = chips_of(self.scene.shape) if self.sources else ()
        chips = [chip for chip in every if not self.scene.is_empty(chip.core)]
        by_chip = {chip: self._example(chip, needs_label=True) for chip in chips}
        empty = [chip for chip in chips if not by_chip[chip] and self._is_surveyed(chip)]
        if self.background != VOID:
            for chip in spaced(empty, max(_EMPTY_CHIPS, sum(map(bool, by_chip.values())))):
                by_chip[chip] = self._example(chip, needs_label=False)
        return list(filter(None, by_chip.values()))

    def _is_surveyed(self, chip: Chip) -> bool:
        grid = self.scene.grid.within(chip.core)
        return not self.areas or any(area.parts_near(grid) for area in self.areas)

    @property
    def _shapes(self) -> list[Shapes]:
        return [source for source in self.sources if isinstance(source, Shapes)]

    def _example(self, chip: Chip, needs_label: bool) -> Example | None:
        grid, core = self.scene.grid.within(chip.window), chip.core.slices(chip.window)
        places, shapes = draw(self._shapes, grid)
        drawn = np.array([*(source.labels[at] for source, at in shapes), VOID], np.int16)[places]
        for raster in self.sources:
            if isinstance(raster, LabelRaster) and (values := raster.on(grid)) is not None:
                drawn = np.where(values == VOID, drawn, values)
        if needs_label and (drawn[core] == VOID).all():
            return None
        is_surveyed = draw(self.areas, grid)[0] >= 0 if self.areas else True
        if self.background != VOID:
            drawn[(places < 0) & is_surveyed] = self.background
        labels = np.full(grid.shape, VOID, np.int16)
        labels[core] = drawn[core]
        if (labels == VOID).all():
            return None
        # Where every pixel has a label, shapes cannot keep the sides apart.
        by_shapes = self.background == VOID and len(self._shapes) == len(self.sources)
        owners = partial(self._shape_owners, grid) if by_shapes else partial(self._blocks, chip)
        path = Part.of(self.scene.path)._replace(window=chip.window).path
        packed = zlib.compress(labels.data, 1)

        def read(shape: Size) -> np.ndarray:
            return np.frombuffer(zlib.decompress(packed), np.int16).reshape(grid.shape)

        pieces = Pieces({self.name: VOID})
        if not self.stays_whole:
            pieces = Pieces(_kinds(labels, *owners()), owners)
        name, place = f"{self.name}/{path.name}", grid if grid.crs else None
        return example_of(path, name, read_labels=read, grid=place, pieces=pieces, scope=chip.marks)

    def _shape_owners(self, grid: Grid) -> tuple[np.ndarray, list[str]]:
        places, shapes = draw(self._shapes, grid)
        return places, [source.piece(index) for source, index in shapes]

    def _blocks(self, chip: Chip) -> tuple[np.ndarray, list[str]]:
        """Named by their place on the map, so that one scene's dates share them."""
        side = int(np.clip(min(self.scene.shape) // _BLOCKS_ACROSS, _SMALLEST_BLOCK, _CORE))
        rows, columns = chip.window.centres(self.scene.shape)
        down, rows = np.unique(rows // side, return_inverse=True)
        across, columns = np.unique(columns // side, return_inverse=True)
        corners = (self.scene.grid.transform @ (side * x, side * y) for y in down for x in across)
        names = [f"block {x:.10g} {y:.10g}" for x, y in corners]
        return rows[:, None] * len(across) + columns, names


def _kinds(labels: np.ndarray, owners: np.ndarray, names: list[str]) -> dict[str, int]:
    """Each piece's class that is rarest in the chip, so that training keeps some of each."""
    known = (labels >= 0) & (owners >= 0)
    counts = np.bincount(labels[known])
    pairs = np.unique(owners[known].astype(np.int64) * len(counts) + labels[known])
    pieces, classes = np.divmod(pairs, max(len(counts), 1))
    order = np.argsort(-counts[classes], kind="stable")
    return {names[pieces[at]]: int(classes[at]) for at in order}
