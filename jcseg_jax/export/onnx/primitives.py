"""Each of JAX's primitives that the networks use, as ONNX operators.

A rule takes the result's shape, the operands and the primitive's parameters. An operand is a
`Value` or a constant, and at least one is a `Value`. JAX has the channels last and ONNX's
convolutions have them first, but a host cancels the transposes between them as it loads the file.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcseg_jax.export.onnx.graph import Value

Axes = tuple[int, ...]
_CHANNELS_FIRST, _CHANNELS_LAST = (0, 3, 1, 2), (0, 2, 3, 1)
_FAR = 2**62


def stored_type(dtype: Any) -> np.dtype:
    """Narrow floats would only slow ONNX Runtime down."""
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else dtype)


def _op(kind: str, *operands: Any, **attributes: Any) -> Value:
    graph = next(operand.graph for operand in operands if isinstance(operand, Value))
    return graph.op(kind, *operands, **attributes)


def _elementwise(build: Callable[..., Value]) -> Callable[..., Value]:
    """A constant that was broadcast stays small, since these operators broadcast by themselves."""

    def compact(x: Any) -> Any:
        if isinstance(x, Value) or not x.shape:
            return x
        return x[tuple(slice(None if step else 1) for step in x.strides)]

    def rule(shape: Axes, *operands: Any, **_: Any) -> Value:
        small = [*map(compact, operands)]
        fills = np.broadcast_shapes(*(x.shape for x in small)) == shape
        return build(*small) if fills else build(*operands)

    return rule


def _bound(kind: str, first: Any, second: Any) -> Value:
    """ONNX Runtime folds a `Relu` or a `Clip` into the convolution before it."""
    value, other = (first, second) if isinstance(first, Value) else (second, first)
    if isinstance(other, Value) or other.size > 1:
        return value.op(kind, other)
    limit, last = other.reshape(()), value.graph.nodes[-1]
    if kind == "Max":
        if limit == -np.inf:
            return value
        return value.op("Relu") if limit == 0 else value.op("Clip", limit)
    if last.output == value and last.kind == "Relu":
        return last.inputs[0].op("Clip", 0, limit)
    return value.op("Clip", None, limit)


def _select(condition: Any, no: Any, yes: Any) -> Value:
    if isinstance(condition, np.ndarray) and condition.all():
        return yes
    return _op("Where", condition, yes, no, dtype=yes.dtype)


def _broadcast(_: Axes, x: Value, shape: Axes, broadcast_dimensions: Axes, **__: Any) -> Value:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    value = x.expanded(*new) if new else x
    return value.op("Expand", np.array(shape)) if math.prod(shape) > math.prod(x.shape) else value


def _slice(shape: Axes, x: Value, start_indices: Axes, limit_indices: Axes, strides: Any) -> Value:
    """Ends count from the far side, so that most are the same for canvases of any shape."""
    spans = zip(start_indices, limit_indices, strides or [1] * len(shape), x.shape, strict=True)
    cuts = [
        (start, end - side or _FAR, axis, step)
        for axis, (start, end, step, side) in enumerate(spans)
        if shape[axis] != side
    ]
    return x.op("Slice", *np.transpose(cuts)) if cuts else x


def _reverse(_: Axes, x: Value, dimensions: Axes) -> Value:
    back = np.full(len(dimensions), -1)
    return x.op("Slice", back, back * _FAR, dimensions, back) if dimensions else x


def _pad(_: Axes, x: Value, filler: np.ndarray, padding_config: Any) -> Value:
    before, after, between = np.transpose(padding_config)
    assert not between.any()
    return x.op("Pad", np.append(before, after), filler)


def _concatenate(_: Axes, *operands: Any, dimension: int) -> Value:
    parts = [x for x in operands if x.shape[dimension]]
    return _op("Concat", *parts, axis=dimension) if parts[1:] else parts[0]


def _stack(_: Axes, *operands: Any, axis: int) -> Value:
    parts = [
        x.expanded(axis) if isinstance(x, Value) else np.expand_dims(x, axis) for x in operands
    ]
    return _op("Concat", *parts, axis=axis)


def _split(_: Axes, x: Value, sizes: Axes, axis: int) -> list[Value]:
    ends = accumulate(sizes)
    return [x.op("Slice", [end - n], [end], [axis]) for n, end in zip(sizes, ends, strict=True)]


def _product(shape: Axes, first: Any, second: Any, dimension_numbers: Any, **_: Any) -> Value:
    summed, batch = dimension_numbers
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*summed[side], *batch[side])]
        for side, x in enumerate((first, second))
    ]
    if len(second.shape) == 2 and len(summed[1]) == len(free[1]) == 1:
        rows, columns = (*free[0], *summed[0]), (*summed[1], *free[1])
        return _op("MatMul", first.transpose(rows), second.transpose(columns))

    def matrices(x: Any, *groups: Sequence[int]) -> Any:
        sides = [math.prod(x.shape[axis] for axis in group) for group in groups]
        x = x.transpose([axis for group in groups for axis in group])
        return x.reshaped(*sides) if isinstance(x, Value) else x.reshape(sides)

    left, right = (batch[0], free[0], summed[0]), (batch[1], summed[1], free[1])
    return _op("MatMul", matrices(first, *left), matrices(second, *right)).reshaped(*shape)


def _convolve(_: Axes, x: Value, kernel: np.ndarray, **settings: Any) -> Value:
    inputs, weights, outputs = settings["dimension_numbers"]
    assert {*settings["lhs_dilation"], *settings["rhs_dilation"]} == {1}
    value = x.transpose(inputs).op(
        "Conv",
        kernel.transpose(weights),
        strides=settings["window_strides"],
        pads=np.array(settings["padding"]).T.ravel().tolist(),
        group=settings["feature_group_count"],
    )
    return value.transpose(np.argsort(outputs).tolist())


def _max_pool(_: Axes, x: Value, window_dimensions: Axes, **settings: Any) -> Value:
    assert not np.any(settings["padding"])
    window = {"kernel_shape": window_dimensions[1:3], "strides": settings["window_strides"][1:3]}
    return x.transpose(_CHANNELS_FIRST).op("MaxPool", **window).transpose(_CHANNELS_LAST)


def _upsample(x: Value) -> Value:
    """ONNX Runtime does these two in its convolutions' layout, unlike a bilinear `Resize`."""
    settings = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    value = x.transpose(_CHANNELS_FIRST).op("Resize", None, np.array([1, 1, 2, 2], "f"), **settings)
    return value.op("AveragePool", kernel_shape=(2, 2)).transpose(_CHANNELS_LAST)


_ONE_TO_ONE = ("add", "sub", "mul", "div", "neg", "exp", "log", "erf", "sqrt")
RULES: dict[str, Callable[..., Value | list[Value]]] = {
    **{name: _elementwise(partial(_op, name.title())) for name in _ONE_TO_ONE},
    **dict.fromkeys(("stop_gradient", "reduce_precision", "copy", "copy_p"), lambda _, x, **__: x),
    "max": _elementwise(partial(_bound, "Max")),
    "min": _elementwise(partial(_bound, "Min")),
    "rsqrt": _elementwise(lambda x: x.op("Sqrt").op("Reciprocal")),
    "logistic": _elementwise(lambda x: x.op("Sigmoid")),
    "square": _elementwise(lambda x: x * x),
    "select_n": _elementwise(_select),
    "integer_pow": lambda _, x, y: x * x if y == 2 else x.op("Pow", y),
    "convert_element_type": lambda _, x, new_dtype, **__: x.astype(stored_type(new_dtype)),
    "reduce_sum": lambda _, x, axes, **__: x.op("ReduceSum", axes, keepdims=0),
    "reduce_max": lambda _, x, axes, **__: x.op("ReduceMax", axes=axes, keepdims=0),
    "reduce_min": lambda _, x, axes, **__: x.op("ReduceMin", axes=axes, keepdims=0),
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda _, x, dimensions: x.op("Squeeze", dimensions),
    "reshape": lambda shape, x, dimensions, **_: x.transpose(dimensions or ()).reshaped(*shape),
    "transpose": lambda _, x, permutation: x.transpose(permutation),
    "slice": _slice,
    "rev": _reverse,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": lambda _, x, axis: [x.take(index, axis) for index in range(x.shape[axis])],
    "dot_general": _product,
    "conv_general_dilated": _convolve,
    "reduce_window_max": _max_pool,
}
# Jitted functions for which ONNX has one operator.
CALLS: dict[str, Callable[..., Value]] = {"_upsampled": _upsample}
