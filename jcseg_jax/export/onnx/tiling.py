"""An image's scores on its grid: tiles as in `features/tiles.py`, blended as in `model/`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jcseg_jax.export.onnx.graph import Value
from jcseg_jax.export.onnx.resizing import Span
from jcseg_jax.features.tiles import (
    ASPECTS,
    GRID_STEP,
    UNIT,
    Resolution,
    Shape,
    canvas_shape,
    overlap_of,
)

# From a tile's spans, the shapes that a tile may have, and the number of this one's.
Scorer = Callable[[Sequence[Span], Sequence[Shape], Any], Value]


def grid_scores(image: Value, resolution: Resolution, classes: int, score: Scorer) -> Value:
    """(classes, rows, columns), like each tile's."""
    graph, pixels = image.graph, image.sides(2)
    if resolution.size:
        canvases = [canvas_shape(1000, round(1000 * aspect), resolution.size) for aspect in ASPECTS]
        tallness = pixels[0].astype(np.float32) / pixels[1].astype(np.float32)
        case = (tallness * np.array(ASPECTS, np.float32)).op("Log").op("Abs")
        case = case.op("ArgMin", keepdims=0, dtype=np.int64)
        working = [graph.op("Gather", sides, case) for sides in np.transpose(canvases)]
        if resolution.is_one_tile:
            spans = [Span(n, side, side * 0, side) for n, side in zip(pixels, working, strict=True)]
            return score(spans, canvases, case)
    else:
        units = (side.astype(np.float64) * resolution.scale / UNIT for side in pixels)
        working = [count.op("Round").astype(np.int64).op("Max", 1) * UNIT for count in units]
    down, across = map(_Axis, pixels, working, resolution.tile)

    def add_row(row: Value, total: Value) -> Value:
        def add_tile(column: Value, band: Value) -> Value:
            scores = score([down.span(row), across.span(column)], [resolution.tile], 0)
            scores = scores.cut([0, 0, 0], [classes, down.cells, across.cells])
            return band + across.placed(scores * across.shares.take(column), column, axis=2)

        band = graph.loop(across.count, zeros(down.cells), add_tile)
        return total + down.placed(band * down.shares.take(row).expanded(1), row, axis=1)

    def zeros(rows: Value) -> Value:
        shape = graph.vector(classes, rows, across.working / GRID_STEP)
        return shape.op("ConstantOfShape", dtype=np.float32)

    return graph.loop(down.count, zeros(down.working / GRID_STEP), add_row)


class _Axis:
    def __init__(self, pixels: Value, working: Value, side: int) -> None:
        self.pixels, self.working, self.side = pixels, working, side
        graph, spare, step = pixels.graph, (working - side).op("Max", 0), side - overlap_of(side)
        gaps = (spare + (step - 1)) / step
        self.count, self.cells = gaps + 1, working.op("Min", side) / GRID_STEP
        self.starts = graph.arange(self.count) * (spare / UNIT) / gaps.op("Max", 1) * UNIT
        cells, firsts = graph.arange(self.cells), (self.starts / GRID_STEP).expanded(1)
        total = self._ramp(graph.arange(working / GRID_STEP) - firsts).summed(0, keepdims=False)
        self.shares = self._ramp(cells) / total.take(firsts + cells)

    def span(self, number: Value) -> Span:
        return Span(self.pixels, self.working, self.starts.take(number), self.side)

    def placed(self, scores: Value, number: Value, axis: int) -> Value:
        """With zeros wherever the tile is not."""
        margins: list[Any] = [0] * 6
        margins[axis] = self.starts.take(number) / GRID_STEP
        margins[axis + 3] = self.working / GRID_STEP - self.cells - margins[axis]
        return scores.op("Pad", scores.graph.vector(*margins))

    def _ramp(self, places: Value) -> Value:
        return (places.op("Min", self.cells - 1 - places).astype(np.float32) + 0.5).op("Relu")
