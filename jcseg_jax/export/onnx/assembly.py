"""The whole way from an image to its labels, as one graph."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from jcseg_jax.data.colours import palette
from jcseg_jax.export.onnx.graph import Graph, Value
from jcseg_jax.export.onnx.int8 import add_quantised
from jcseg_jax.export.onnx.rendering import band_count, filled, known_pixels, value_type
from jcseg_jax.export.onnx.resizing import Span, canvas_of
from jcseg_jax.export.onnx.tiling import grid_scores
from jcseg_jax.export.onnx.translation import translate
from jcseg_jax.features.tiles import GRID_STEP, UNIT, Shape
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter

FORMAT_VERSION = 1
# A host holds several float arrays of the image's size, each of at most a gigabyte.
_MOST_VALUES, _MOST_PIXELS = 250_000_000, 64_000_000


def most_pixels(model: Segmenter) -> int:
    assert isinstance(model.scorer, PixelScorer)
    cells = max(1, ((model.scorer.resolution.scale or 0) / GRID_STEP) ** 2)
    depth = max(len(model.classes) * cells, band_count(model.inputs.reading) or 0)
    return min(_MOST_PIXELS, int(float(f"{_MOST_VALUES / depth:.2g}")))


def onnx_model(model: Segmenter, calibration: str, int8: bool = False) -> onnx.ModelProto:
    """Of a model that has no regions."""
    scorer, reading, classes = model.scorer, model.inputs.reading, len(model.classes)
    assert isinstance(scorer, PixelScorer) and not scorer.region_weight
    graph, chosen, limit = Graph(), model.calibration(calibration), most_pixels(model)
    given = graph.value(value_type(reading), "image")
    sides, known = _checked_sides(given, limit), known_pixels(given, reading)
    image = filled(given, known) if known else given

    def score(spans: Sequence[Span], shapes: Sequence[Shape], case: Any) -> Value:
        spans = [span._replace(pixels=side) for span, side in zip(spans, sides, strict=True)]
        down, depth = spans[0], 3 + len(reading.curves)
        rows = graph.arange(down.start * 0 + down.side + 1)
        heights = (rows.op("Slice", [0], [2**30], [0], [UNIT]) + down.start).astype(np.float32)
        inputs = canvas_of(image, reading, spans), heights / down.working.astype(np.float32)
        cases = [[(*shape, depth), (shape[0] // UNIT + 1,)] for shape in shapes]
        with graph.apart() as nodes:
            scores = translate(
                lambda *arrays: scorer.traced(*arrays).transpose(2, 0, 1), inputs, cases, case
            )
        add_quantised(graph, nodes) if int8 else graph.nodes.extend(nodes)
        return scores

    temperature = model.temperatures.get(calibration, 1.0)
    a, b = (np.array([chosen.a, chosen.b])[..., None, None] / -temperature).astype(np.float32)
    logits = (grid_scores(image, scorer.resolution, classes, score) * a + b).expanded(0)
    logits = logits.op("Resize", None, None, graph.vector(1, classes, *sides), mode="linear")
    logits = logits.op("Squeeze", [0])
    # Along the first axis, ONNX Runtime's own `Softmax` is several times slower.
    powers = (logits - logits.op("ReduceMax", axes=[0])).op("Exp")
    chances = (powers / powers.summed(0)).transpose((1, 2, 0))
    labels = chances.op("ArgMax", axis=2, keepdims=0, dtype=np.int64).astype(np.int32)
    if known:
        labels = (known > 0).where(labels, -1)
        chances = chances * known.astype(np.float32).expanded(2)
    proto = graph.model(
        {given: ["height", "width", band_count(reading) or "bands"]},
        {
            labels.op("Identity", name="labels"): ["height", "width"],
            chances.op("Identity", name="probabilities"): ["height", "width", classes],
        },
    )
    facts = {
        "format_version": FORMAT_VERSION,
        "classes": model.classes,
        "colours": palette(classes).tolist(),
        "most_pixels": limit,
        "no_data": reading.no_data,
        "band_names": reading.band_names,
        "scales": reading.scales,
        "offsets": reading.offsets,
        "pixel_metres": reading.pixel_metres,
    }
    texts = {key: json.dumps(value) for key, value in facts.items()}
    onnx.helper.set_model_props(proto, texts | {"calibration": calibration})
    return proto


def _checked_sides(image: Value, limit: int) -> list[Value]:
    """ONNX cannot raise an error, but a host names the node that fails."""
    height, width = image.sides(2)
    fits = (height * width - 1).op("Mod", 2**62) < limit
    name = f"the_image_must_have_from_1_to_{limit}_pixels"
    zero = image.graph.op("Gather", [0], 1 - fits.astype(np.int64), name=name)
    return [height + zero, width + zero]
