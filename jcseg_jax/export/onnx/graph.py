"""Builds an ONNX graph from expressions, in which numbers and arrays are constants."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from jcseg_jax.store.checksums import digest

OPSET, IR_VERSION = 17, 8
_COMPARISONS = ("Less", "Greater", "GreaterOrEqual", "Equal", "IsNaN")


@dataclass(frozen=True)
class Value:
    graph: "Graph"
    name: str
    dtype: np.dtype
    shape: tuple[int, ...] = field(default=(), compare=False)  # only of those that JAX traced

    def op(self, kind: str, *others: Any, **attributes: Any) -> "Value":
        """An operator with this as its first input. A Python number takes this one's type."""
        return self.graph.op(kind, self, *map(self._alike, others), **attributes)

    def astype(self, dtype: Any) -> "Value":
        if self.dtype == dtype:
            return self
        return self.op("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), dtype=dtype)

    def sides(self, rank: int) -> list["Value"]:
        shape = self.op("Shape", dtype=np.int64)
        return [shape.take(axis) for axis in range(rank)]

    def take(self, indices: Any, axis: int = 0) -> "Value":
        return self.graph.op("Gather", self, indices, axis=axis)

    def expanded(self, *axes: int) -> "Value":
        return self.op("Unsqueeze", np.array(axes))

    def transpose(self, axes: Sequence[int]) -> "Value":
        return self if [*axes] == sorted(axes) else self.op("Transpose", perm=axes)

    def reshaped(self, *sides: Any) -> "Value":
        return self.op("Reshape", self.graph.vector(*sides))

    def cut(self, starts: Sequence[Any], ends: Sequence[Any]) -> "Value":
        """Along the first axes."""
        return self.op("Slice", self.graph.vector(*starts), self.graph.vector(*ends))

    def summed(self, axis: int, keepdims: bool = True) -> "Value":
        return self.op("ReduceSum", np.array([axis]), keepdims=keepdims)

    def where(self, yes: Any, no: Any) -> "Value":
        like = yes if isinstance(yes, Value) else no
        return self.op("Where", like._alike(yes), like._alike(no), dtype=like.dtype)

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.op("Sub", self._alike(other), self)

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        """Integers round toward zero."""
        return self.op("Div", other)

    def __lt__(self, other: Any) -> "Value":
        return self.op("Less", other)

    def __gt__(self, other: Any) -> "Value":
        return self.op("Greater", other)

    def _alike(self, other: Any) -> Any:
        return np.array(other, self.dtype) if isinstance(other, int | float) else other


class Node(NamedTuple):
    kind: str
    inputs: list[Any]  # values, arrays, and None for one that is left out
    output: Value
    attributes: dict[str, Any]


class Body(NamedTuple):
    nodes: list[Node]
    inputs: list[Value]
    outputs: list[Value]


class Graph:
    def __init__(self) -> None:
        self.nodes, self._numbers = list[Node](), count()

    def value(self, dtype: Any, name: str = "") -> Value:
        return Value(self, name or f"v{next(self._numbers)}", np.dtype(dtype))

    def op(
        self, kind: str, *inputs: Any, dtype: Any = None, name: str = "", **attributes: Any
    ) -> Value:
        """The result has the type of the first input, unless it is given."""
        given = [x if x is None or isinstance(x, Value) else np.asarray(x) for x in inputs]
        first: Any = given[0]
        output = self.value(dtype or (bool if kind in _COMPARISONS else first.dtype), name)
        self.nodes.append(Node(kind, given, output, attributes))
        return output

    def vector(self, *numbers: Any) -> Any:
        """Of whole numbers and scalar values."""
        if not any(isinstance(n, Value) for n in numbers):
            return np.array(numbers, np.int64)
        parts = [n.expanded(0) if isinstance(n, Value) else [n] for n in numbers]
        return self.op("Concat", *parts, axis=0)

    def arange(self, stop: Any) -> Value:
        return self.op("Range", 0, stop, 1)

    def loop(self, times: Value, first: Value, step: Callable[[Value, Value], Value]) -> Value:
        """`step` takes the turn's number and the last result."""
        turn, goes_on, last = (self.value(dtype) for dtype in (np.int64, bool, first.dtype))
        with self.apart() as nodes:
            outputs = [goes_on.op("Identity"), step(turn, last)]
        body = Body(nodes, [turn, goes_on, last], outputs)
        return self.op("Loop", times, True, first, dtype=first.dtype, body=body)

    def provided(self, condition: Value, change: Callable[[Value], Value], value: Value) -> Value:
        branches = {}
        for name, step in (("then_branch", change), ("else_branch", lambda x: x.op("Identity"))):
            with self.apart() as nodes:
                branches[name] = Body(nodes, [], [step(value)])
        return condition.op("If", dtype=value.dtype, **branches)

    @contextmanager
    def apart(self) -> Iterator[list[Node]]:
        """Gathers the block's nodes, and keeps them out of the graph."""
        outer, self.nodes = self.nodes, []
        try:
            yield self.nodes
        finally:
            self.nodes = outer

    def model(
        self, inputs: dict[Value, Sequence[int | str]], outputs: dict[Value, Sequence[int | str]]
    ) -> onnx.ModelProto:
        """Each input and output comes with its shape."""
        graph = _proto(Body(self.nodes, [*inputs], [*outputs]), inputs | outputs, set())
        versions = {"ir_version": IR_VERSION, "opset_imports": [helper.make_opsetid("", OPSET)]}
        return helper.make_model(graph, producer_name="jcseg-jax", **versions)


def _proto(body: Body, shapes: dict[Value, Any], needed: set[Value]) -> onnx.GraphProto:
    """Only what the outputs need. A body holds its own constants, or they would not be tuned."""
    constants: dict[str, onnx.TensorProto] = {}
    scope, nodes = body.outputs[-1].name, []
    needed.update(body.outputs)

    def named(x: Any) -> str:
        if x is None or isinstance(x, Value):
            return x.name if x else ""
        name = f"{scope}_{digest(x, x.shape)[:12]}"
        if name not in constants:
            constants[name] = numpy_helper.from_array(x.copy(), name)
        return name

    for kind, inputs, output, attributes in reversed(body.nodes):
        if output in needed:
            needed.update(x for x in inputs if isinstance(x, Value))
            settings = {
                key: _proto(setting, {}, needed) if isinstance(setting, Body) else setting
                for key, setting in attributes.items()
            }
            names = [*map(named, inputs)]
            nodes.append(helper.make_node(kind, names, [output.name], output.name, **settings))

    def described(value: Value) -> onnx.ValueInfoProto:
        is_scalar = not shapes and value in (*body.inputs[:2], *body.outputs[:-1])
        kind = helper.np_dtype_to_tensor_dtype(value.dtype)
        return helper.make_tensor_value_info(
            value.name, kind, () if is_scalar else shapes.get(value)
        )

    given, results = ([*map(described, values)] for values in (body.inputs, body.outputs))
    return helper.make_graph(nodes[::-1], scope, given, results, [*constants.values()])
