"""A scene's labelled windows, as examples that are small enough to train on."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.dataset import VOID, Example, Pieces
from jcseg_jax.data.geo.labels import MapLabels, Shapes
from jcseg_jax.data.images import read_image
from jcseg_jax.data.rasters.decoding import PictureFile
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

    def examples(self) -> list[Example]:
        chips = [*chips_of(self.scene.shape)] if self.sources else []
        found = {chip: self._example(chip, needs_label=True) for chip in chips}
        empty = [chip for chip in chips if not found[chip]]
        if self.background != VOID and empty:
            count = min(len(empty), max(_EMPTY_CHIPS, len(chips) - len(empty)))
            for chip in (empty[at * len(empty) // count] for at in range(count)):
                found[chip] = self._example(chip, needs_label=False)
        return [one for one in found.values() if one]

    @property
    def _by_shapes(self) -> bool:
        """Where every pixel has a label, shapes cannot keep the sides apart."""
        return self.background == VOID and all(isinstance(one, Shapes) for one in self.sources)

    def _example(self, chip: Chip, needs_label: bool) -> Example | None:
        grid, core = self.scene.grid.within(chip.window), chip.core.slices(chip.window)
        drawn = self._drawn(grid)
        if needs_label and (drawn is None or (drawn[core] == VOID).all()):
            return None
        labels = np.full(grid.shape, VOID, np.int16)
        labels[core] = self.background if drawn is None else drawn[core]
        if self.background != VOID:
            labels[core][self._shape_owners(grid)[0][core] < 0] = self.background
        owners = (
            partial(self._shape_owners, grid) if self._by_shapes else partial(self._blocks, chip)
        )
        path = Part.of(self.scene.path)._replace(window=chip.window).path
        packed = zlib.compress(labels.data, 1)
        example = Example(
            f"{self.name}/{path.name}",
            str(path),
            partial(read_image, path),
            lambda _: np.frombuffer(zlib.decompress(packed), np.int16).reshape(grid.shape),
            file=PictureFile(path),
        )
        return replace(example, pieces=Pieces(_kinds(labels, *owners()), owners))

    def _drawn(self, grid: Grid) -> np.ndarray | None:
        drawn = None
        for own in (source.on(grid) for source in self.sources):
            if own is not None:
                drawn = own if drawn is None else np.where(own == VOID, drawn, own)
        return drawn

    def _shape_owners(self, grid: Grid) -> tuple[np.ndarray, list[str]]:
        owners, names = np.full(grid.shape, -1), list[str]()
        for source in self.sources:
            if isinstance(source, Shapes) and (own := source.owners(grid)) is not None:
                used, places = np.unique(own[own >= 0], return_inverse=True)
                owners[own >= 0] = places + len(names)
                names += map(source.piece, used.tolist())
        return owners, names

    def _blocks(self, chip: Chip) -> tuple[np.ndarray, list[str]]:
        """Named by their place on the map, so that one scene's dates share them."""
        side = int(np.clip(min(self.scene.shape) // _BLOCKS_ACROSS, _SMALLEST_BLOCK, _CORE))
        rows, columns = (own // side for own in chip.window.centres(self.scene.shape))
        (down, rows), (across, columns) = (
            np.unique(o, return_inverse=True) for o in (rows, columns)
        )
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
