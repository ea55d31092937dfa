"""A tile's canvas, as `features/tiles.py` has Pillow make it.

ONNX's own resizing has no antialiasing before opset 18.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.export.onnx.graph import Value
from jcseg_jax.export.onnx.rendering import render
from jcseg_jax.features.tiles import REDUCING_GAP

_RADIUS = 2  # of the cubic kernel


class Span(NamedTuple):
    """A tile along one axis. All but `pixels` are in working pixels."""

    pixels: Value  # of the whole image
    working: Value
    start: Value
    side: Any

    @property
    def inside(self) -> Value:
        return self.working.op("Min", self.side)

    @property
    def scale(self) -> Value:
        return _real(self.pixels) / _real(self.working)

    @property
    def block(self) -> Value:
        """How many pixels are averaged first, where an image shrinks much."""
        return (self.pixels / (self.working * REDUCING_GAP)).op("Max", 1)


class _Taps(NamedTuple):
    places: Value  # (new pixels, taps)
    weights: Value


def canvas_of(image: Value, reading: ImageReading, spans: Sequence[Span]) -> Value:
    is_reduced = spans[0].block * spans[1].block > 1
    firsts, lasts = zip(*(_window(span, is_reduced) for span in spans), strict=True)
    lengths = [last - first for first, last in zip(firsts, lasts, strict=True)]
    cubic = list(map(_cubic, spans, firsts, lengths))

    def resized(values: Value, rounded: Callable[[Value], Value]) -> Value:
        def reduced(pixels: Value) -> Value:
            blocks = list(map(_blocks, spans, lengths))
            return rounded(_along_both(pixels, blocks, lambda same: same))

        return rounded(
            _along_both(image.graph.provided(is_reduced, reduced, values), cubic, rounded)
        )

    colours, bands = render(image.cut(firsts, lasts), reading)
    canvas = resized(colours, lambda levels: (levels + 0.5).op("Floor").op("Clip", 0, 255))
    return canvas.op("Concat", resized(bands, lambda same: same), axis=2) if bands else canvas


def _window(span: Span, is_reduced: Value) -> tuple[Value, Value]:
    """The pixels that are read. Pillow's blocks start where its window does."""
    reach = span.scale.op("Max", 1) * _RADIUS + 1
    margin = is_reduced.where(_single(span.scale * (_RADIUS - 0.5)), _single(reach))
    first = _real(span.start) * span.scale - _real(margin)
    last = (_real(span.start + span.inside) * span.scale + _real(margin)).op("Ceil")
    return first.astype(np.int64).op("Max", 0), last.astype(np.int64).op("Min", span.pixels)


def _blocks(span: Span, length: Value) -> _Taps:
    graph, block = length.graph, span.block
    places = graph.arange((length + block - 1) / block).expanded(1) * block + graph.arange(block)
    return _taps(places, length, _single(places > -1))


def _cubic(span: Span, first: Value, length: Value) -> _Taps:
    graph, block = length.graph, span.block
    # A tile that is larger than its image is filled up by mirroring.
    turns = graph.arange(span.side).op("Mod", span.inside * 2)
    turns = turns.op("Min", span.inside * 2 - 1 - turns)
    centres = ((_real(turns + span.start) + 0.5) * span.scale - _real(first)) / _real(block)
    width = (span.scale / _real(block)).op("Max", 1)
    nearest = (centres - width * _RADIUS + 0.5).op("Floor").astype(np.int64)
    count = (width * 2 * _RADIUS).op("Ceil").astype(np.int64)
    places = nearest.expanded(1) + graph.arange(count)
    x = _single((_real(places) + 0.5 - centres.expanded(1)) / width).op("Abs").op("Min", _RADIUS)
    near, far = (x * 1.5 - 2.5) * x * x + 1, (((x - 5) * x + 8) * x - 4) * -0.5
    return _taps(places, (length + block - 1) / block, (x < 1).where(near, far))


def _taps(places: Value, length: Value, weights: Value) -> _Taps:
    inside = places.op("Max", 0).op("Min", length - 1)
    weights = weights * _single(inside.op("Equal", places))
    return _Taps(inside, weights / weights.summed(1))


def _along_both(values: Value, taps: Sequence[_Taps], between: Callable[[Value], Value]) -> Value:
    """Across first. Whole lines are gathered, which is far quicker than single pixels."""
    down, across = taps
    values = between(_resampled(values.transpose((1, 2, 0)), across))
    return _resampled(values.transpose((2, 0, 1)), down)


def _resampled(values: Value, taps: _Taps) -> Value:
    lines = values.op("Flatten").take(taps.places)
    return taps.weights.expanded(1).op("MatMul", lines).reshaped(-1, *values.sides(3)[1:])


def _real(value: Value) -> Value:
    return value.astype(np.float64)


def _single(value: Value) -> Value:
    return value.astype(np.float32)
