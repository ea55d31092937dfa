"""JAX's arrays in a graph. Their axes move, and their broadcasts are made, only when needed.

JAX has the channels last, and ONNX's convolutions have them first. So a network stays in ONNX's
order from its first convolution to its last.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.export.onnx.graph import Value

Axes = tuple[int, ...]


class Tensor(NamedTuple):
    value: Value
    order: Axes  # for each axis of the value, the array's axis that it is
    shape: Axes
    held: Axes  # the shape, with 1 along the axes that are yet to be broadcast

    def in_order(self, order: Sequence[int] | None = None) -> Value:
        """With its broadcasts made. By default the order is the array's own."""
        order = range(len(self.shape)) if order is None else order
        value = compact(self, tuple(order))
        if self.held == self.shape:
            return value
        return value.op("Expand", np.array([self.shape[axis] for axis in order]))

    def places(self, axes: Sequence[int]) -> list[int]:
        return [self.order.index(axis) for axis in axes]


def tensor(value: Value, shape: Sequence[int], order: Sequence[int] | None = None) -> Tensor:
    order = range(len(shape)) if order is None else order
    return Tensor(value, tuple(order), tuple(shape), tuple(shape))


def compact(own: Tensor | np.ndarray, order: Axes) -> Any:
    """For an operator that broadcasts by itself."""
    if not own.shape:
        return own.value if isinstance(own, Tensor) else own
    if not isinstance(own, Tensor):
        return own[tuple(slice(None if step else 1) for step in own.strides)].transpose(order)
    return own.value if own.order == order else own.value.op("Transpose", perm=own.places(order))


def whole(own: Tensor | np.ndarray, order: Sequence[int] | None = None) -> Any:
    if isinstance(own, Tensor):
        return own.in_order(order)
    return own if order is None else own.transpose(order)


def held(own: Tensor | np.ndarray) -> Axes:
    return own.held if isinstance(own, Tensor) else compact(own, tuple(range(own.ndim))).shape


def leading(operands: Sequence[Tensor | np.ndarray]) -> Tensor:
    """The one whose axes would cost the most to move."""
    tensors = [own for own in operands if isinstance(own, Tensor)]
    return max(tensors, key=lambda own: (math.prod(own.held), len(own.held)))
