"""Each of JAX's primitives that the networks use, as ONNX operators.

A rule takes the result's shape, the operands and the primitive's parameters. An operand is a
`Tensor` or a constant, and at least one is a `Tensor`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcseg_jax.export.onnx.graph import Value
from jcseg_jax.export.onnx.tensors import Axes, Tensor, compact, held, leading, tensor, whole

_CHANNELS_FIRST = (0, 3, 1, 2)
_FAR = 2**62


def stored_type(dtype: Any) -> np.dtype:
    """Narrow floats would only slow ONNX Runtime down."""
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else dtype)


def _elementwise(build: str | Callable[..., Value]) -> Callable[..., Tensor]:
    def rule(shape: Axes, *operands: Any, **_: Any) -> Tensor:
        first = leading(operands)
        order = first.order if first.shape else tuple(range(len(shape)))
        values = [compact(own, order) for own in operands]
        value = first.value.graph.op(build, *values) if isinstance(build, str) else build(*values)
        return Tensor(value, order, shape, np.broadcast_shapes(*map(held, operands)))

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
    if last.output is value and last.kind == "Relu":
        return last.inputs[0].op("Clip", 0, limit)
    return value.op("Clip", None, limit)


def _select(condition: Any, no: Any, yes: Any) -> Value:
    if isinstance(condition, np.ndarray) and condition.all():
        return yes
    like = next(own for own in (yes, no) if isinstance(own, Value))
    return like.graph.op("Where", condition, yes, no, dtype=like.dtype)


def _power(shape: Axes, x: Tensor, y: int) -> Tensor:
    return x._replace(value=x.value * x.value if y == 2 else x.value.op("Pow", y))


def _broadcast(_: Axes, x: Tensor, shape: Axes, broadcast_dimensions: Axes, **__: Any) -> Tensor:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    old = (broadcast_dimensions[axis] for axis in x.order)
    order = tuple(axis if axis in new else next(old) for axis in range(len(shape)))
    sides = dict(zip(broadcast_dimensions, x.held, strict=True))
    value = x.value.expanded(*new) if new else x.value
    return Tensor(value, order, shape, tuple(sides.get(axis, 1) for axis in range(len(shape))))


def _without(x: Tensor, axes: Axes) -> list[int]:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    return [kept.index(axis) for axis in x.order if axis in kept]


def _squeeze(shape: Axes, x: Tensor, dimensions: Axes) -> Tensor:
    value = x.in_order(x.order).op("Squeeze", np.array(x.places(dimensions)))
    return tensor(value, shape, _without(x, dimensions))


def _reduce(kind: str, shape: Axes, x: Tensor, axes: Axes, **_: Any) -> Tensor:
    value, places = x.in_order(x.order), x.places(axes)
    if kind == "ReduceSum":
        value = value.op(kind, np.array(places), keepdims=0)
    else:
        value = value.op(kind, axes=places, keepdims=0)
    return tensor(value, shape, _without(x, axes))


def _reshape(shape: Axes, x: Tensor, dimensions: Axes | None = None, **_: Any) -> Tensor:
    return tensor(x.in_order(dimensions).reshaped(*shape), shape)


def _transpose(shape: Axes, x: Tensor, permutation: Axes) -> Tensor:
    order = tuple(permutation.index(axis) for axis in x.order)
    return Tensor(x.value, order, shape, tuple(x.held[axis] for axis in permutation))


def _sliced(shape: Axes, x: Tensor, cuts: dict[int, tuple[int, int, int]]) -> Tensor:
    value = x.in_order(x.order)
    if cuts:
        starts, ends, steps = np.array([*cuts.values()]).T
        value = value.op("Slice", starts, ends, np.array(x.places([*cuts])), steps)
    return tensor(value, shape, x.order)


def _slice(
    shape: Axes, x: Tensor, start_indices: Axes, limit_indices: Axes, strides: Any
) -> Tensor:
    """Ends count from the far side, so that most are the same for canvases of any shape."""
    spans = zip(start_indices, limit_indices, strides or [1] * len(shape), x.shape, strict=True)
    cuts = {
        axis: (start, end - side or _FAR, step)
        for axis, (start, end, step, side) in enumerate(spans)
        if shape[axis] != side
    }
    return _sliced(shape, x, cuts)


def _reverse(shape: Axes, x: Tensor, dimensions: Axes) -> Tensor:
    return _sliced(shape, x, dict.fromkeys(dimensions, (-1, -_FAR, -1)))


def _pad(shape: Axes, x: Tensor, filler: np.ndarray, padding_config: Any) -> Tensor:
    before, after, between = np.array(padding_config)[[*x.order]].T
    assert not between.any()
    return tensor(x.in_order(x.order).op("Pad", np.append(before, after), filler), shape, x.order)


def _concatenate(shape: Axes, *operands: Any, dimension: int) -> Tensor:
    first = leading(operands)
    parts = [whole(own, first.order) for own in operands if own.shape[dimension]]
    value = first.value.graph.op("Concat", *parts, axis=first.order.index(dimension))
    return tensor(value, shape, first.order) if parts[1:] else first


def _stack(shape: Axes, *operands: Any, axis: int) -> Tensor:
    parts = [whole(own) for own in operands]
    parts = [p.expanded(axis) if isinstance(p, Value) else np.expand_dims(p, axis) for p in parts]
    return tensor(leading(operands).value.graph.op("Concat", *parts, axis=axis), shape)


def _split(shape: Axes, x: Tensor, sizes: Axes, axis: int) -> list[Tensor]:
    return [
        _sliced((*shape[:axis], size, *shape[axis + 1 :]), x, {axis: (end - size, end, 1)})
        for size, end in zip(sizes, accumulate(sizes), strict=True)
    ]


def _unstack(shape: Axes, x: Tensor, axis: int) -> list[Tensor]:
    return [_squeeze(shape, own, (axis,)) for own in _split(x.shape, x, (1,) * x.shape[axis], axis)]


def _product(shape: Axes, first: Any, second: Any, dimension_numbers: Any, **_: Any) -> Tensor:
    graph, (summed, batch) = leading([first, second]).value.graph, dimension_numbers
    free = [
        [axis for axis in range(len(own.shape)) if axis not in (*summed[side], *batch[side])]
        for side, own in enumerate((first, second))
    ]
    if len(second.shape) == 2 and len(summed[1]) == len(free[1]) == 1:
        factors = whole(first, [*free[0], *summed[0]]), whole(second, [*summed[1], *free[1]])
        return tensor(graph.op("MatMul", *factors), shape)

    def matrices(own: Any, *groups: Sequence[int]) -> Any:
        value = whole(own, [axis for group in groups for axis in group])
        sides = [math.prod(own.shape[axis] for axis in group) for group in groups]
        return value.reshaped(*sides) if isinstance(value, Value) else value.reshape(sides)

    left, right = (batch[0], free[0], summed[0]), (batch[1], summed[1], free[1])
    value = graph.op("MatMul", matrices(first, *left), matrices(second, *right))
    return tensor(value.reshaped(*shape), shape)


def _convolve(shape: Axes, x: Tensor, kernel: np.ndarray, **settings: Any) -> Tensor:
    inputs, weights, outputs = settings["dimension_numbers"]
    assert {*settings["lhs_dilation"], *settings["rhs_dilation"]} == {1}
    value = x.in_order(inputs).op(
        "Conv",
        kernel.transpose(weights),
        strides=settings["window_strides"],
        pads=np.array(settings["padding"]).T.ravel().tolist(),
        group=settings["feature_group_count"],
    )
    return tensor(value, shape, outputs)


def _max_pool(shape: Axes, x: Tensor, window_dimensions: Axes, **settings: Any) -> Tensor:
    assert not np.any(settings["padding"])
    window = {"kernel_shape": window_dimensions[1:3], "strides": settings["window_strides"][1:3]}
    return tensor(x.in_order(_CHANNELS_FIRST).op("MaxPool", **window), shape, _CHANNELS_FIRST)


def _upsample(shape: Axes, x: Tensor) -> Tensor:
    """ONNX Runtime does these two in its convolutions' layout, unlike a bilinear `Resize`."""
    settings = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    value = x.in_order(_CHANNELS_FIRST).op("Resize", None, np.array([1, 1, 2, 2], "f"), **settings)
    value = value.op("AveragePool", kernel_shape=(2, 2))
    return tensor(value, shape, _CHANNELS_FIRST)


def _same(shape: Axes, x: Tensor, **_: Any) -> Tensor:
    return x


_ONE_TO_ONE = ("add", "sub", "mul", "div", "neg", "exp", "log", "erf", "sqrt")
RULES: dict[str, Callable[..., Tensor | list[Tensor]]] = {
    **{name: _elementwise(name.title()) for name in _ONE_TO_ONE},
    **dict.fromkeys(("stop_gradient", "reduce_precision", "copy", "copy_p"), _same),
    "max": _elementwise(partial(_bound, "Max")),
    "min": _elementwise(partial(_bound, "Min")),
    "rsqrt": _elementwise(lambda x: x.op("Sqrt").op("Reciprocal")),
    "square": _elementwise(lambda x: x * x),
    "select_n": _elementwise(_select),
    "integer_pow": _power,
    "convert_element_type": lambda _, x, new_dtype, **__: x._replace(
        value=x.value.astype(stored_type(new_dtype))
    ),
    "reduce_sum": partial(_reduce, "ReduceSum"),
    "reduce_max": partial(_reduce, "ReduceMax"),
    "reduce_min": partial(_reduce, "ReduceMin"),
    "broadcast_in_dim": _broadcast,
    "squeeze": _squeeze,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "rev": _reverse,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "dot_general": _product,
    "conv_general_dilated": _convolve,
    "reduce_window_max": _max_pool,
}
# Jitted functions for which ONNX has one operator.
CALLS: dict[str, Callable[..., Tensor]] = {"_upsampled": _upsample}
