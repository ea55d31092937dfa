"""Weights at one byte each. Matrix products then run on integers; convolutions stay in floats."""

from collections.abc import Iterable

import numpy as np

from jcseg_jax.export.onnx.graph import Graph, Node, Value

# Smaller layers save little, and lose the most.
_FEWEST_WEIGHTS, _FEWEST_MULTIPLIED = 16_384, 131_072
# Seven bits, since sums of pairs of products would overflow on CPUs without VNNI.
_MULTIPLIED_LEVELS, _STORED_LEVELS = 63, 127


def add_quantised(graph: Graph, nodes: Iterable[Node]) -> None:
    for node in nodes:
        weights = node.inputs[1] if node.kind in ("Conv", "MatMul") else None
        if not isinstance(weights, np.ndarray) or weights.size < _FEWEST_WEIGHTS:
            graph.nodes.append(node)
        elif node.kind == "MatMul" and weights.size >= _FEWEST_MULTIPLIED and weights.ndim == 2:
            _multiplied(node.inputs[0], weights)
            graph.nodes[-1] = graph.nodes[-1]._replace(output=node.output)
        else:
            codes, steps = _codes(weights, 0 if node.kind == "Conv" else -1, _STORED_LEVELS)
            # A host computes this once, as it loads the file.
            restored = graph.op("Identity", codes).astype(np.float32) * steps
            graph.nodes.append(node._replace(inputs=[node.inputs[0], restored]))


def _multiplied(x: Value, weights: np.ndarray) -> Value:
    """Each row has its own step, since a few of a transformer's tokens are very large."""
    codes, steps = _codes(weights, -1, _MULTIPLIED_LEVELS)
    step = x.op("Abs").op("ReduceMax", axes=[-1]) / _STORED_LEVELS + 1e-12
    zero = np.array(128, np.uint8)
    rows = (x / step).op("QuantizeLinear", 1, zero, dtype=np.uint8)
    sums = rows.op("MatMulInteger", codes, zero, dtype=np.int32)
    return sums.astype(np.float32) * steps[0] * step


def _codes(weights: np.ndarray, axis: int, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """With a step for each output."""
    others = tuple(np.delete(np.arange(weights.ndim), axis))
    steps = np.abs(weights).max(axis=others, keepdims=True) / levels + np.float32(1e-20)
    return np.rint(weights / steps).astype(np.int8), steps
