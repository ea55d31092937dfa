"""What the backbones and the pixel head are built from."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.runtime.devices import THIS_HOST
from jcseg_jax.runtime.plain import fast_path_of


def convolve(x: Array, kernel: Array, stride: int, padding: tuple[int, int]) -> Array:
    """`padding` is for the rows and for the columns, on both sides."""
    return _convolution(x, kernel, stride, [(margin, margin) for margin in padding])


def _convolution(x: Array, kernel: Array, stride: int, margins: list[tuple[int, int]]) -> Array:
    """A kernel with a single input filters each channel by itself."""
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        (stride, stride),
        margins,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[3] // kernel.shape[2],
        precision="highest",
    )


def _margins(x: Array, size: int, stride: int) -> list[tuple[int, int]]:
    """TensorFlow's SAME padding."""
    extras = [(-(-side // stride) - 1) * stride + size - side for side in x.shape[1:3]]
    return [(extra // 2, extra - extra // 2) for extra in extras]


def padded(x: Array, size: int, stride: int) -> Array:
    return jnp.pad(x, [(0, 0), *_margins(x, size, stride), (0, 0)])


def convolve_same(x: Array, kernel: Array, stride: int) -> Array:
    return _convolution(x, kernel, stride, _margins(x, len(kernel), stride))


def with_edges(x: Array, before: int, after: int) -> Array:
    """Its outer rows and columns, repeated."""
    return jnp.pad(x, ((0, 0), (before, after), (before, after), (0, 0)), "edge")


def taps(x: Array, kernel: Array, stride: int) -> Iterator[tuple[Array, Array]]:
    """For each place in the kernel: what it sees of a padded `x`, and its (1, 1, 1, ...) weights.

    On a CPU, XLA fuses a sum over these into one loop. Its own convolution is many times slower
    with groups.
    """
    rows, columns = (side - len(kernel) + 1 for side in x.shape[1:3])
    # JAX's indexing takes far longer to trace, and there are hundreds of taps.
    weights = jax.lax.split(kernel.reshape(-1, 1, 1, *kernel.shape[2:]), [1] * len(kernel) ** 2)
    for (i, j), weight in zip(np.ndindex(kernel.shape[:2]), weights, strict=True):
        ends = len(x), i + rows, j + columns, x.shape[3]
        yield jax.lax.slice(x, (0, i, j, 0), ends, (1, stride, stride, 1)), weight


@fast_path_of(lambda x, kernel, stride: convolve_same(x, kernel[:, :, None], stride))
def depthwise(x: Array, kernel: Array, stride: int) -> Array:
    factors = taps(padded(x, len(kernel), stride), kernel, stride)
    return reduce(jax.lax.add, starmap(jax.lax.mul, factors))


def _plain_max_pool(x: Array, size: int) -> Array:
    return jax.lax.reduce_window(x, -np.inf, jax.lax.max, (1, size, size, 1), (1, 2, 2, 1), "VALID")


@fast_path_of(_plain_max_pool)
def max_pool(x: Array, size: int) -> Array:
    """With a stride of 2. XLA's own window reduction is many times slower on a CPU."""
    rows, columns = (side - size + 1 for side in x.shape[1:3])
    views = (
        jax.lax.slice(x, (0, i, j, 0), (len(x), i + rows, j + columns, x.shape[3]), (1, 2, 2, 1))
        for i, j in np.ndindex(size, size)
    )
    return reduce(jnp.maximum, views)


def in_blocks(x: Array, side: int) -> Array:
    """Each side x side block of (n, rows, columns, channels) becomes one point."""
    grid = len(x), x.shape[1] // side, x.shape[2] // side
    return x.reshape(*grid[:2], side, grid[2], -1).swapaxes(2, 3).reshape(*grid, -1)


def kernel_in_blocks(kernel: Array, stride: int) -> Array:
    """What does the same at stride 1 on `in_blocks`, much faster. Its side grows by one first."""
    kernel = jnp.pad(kernel, ((0, 1), (0, 1), (0, 0), (0, 0)))
    return in_blocks(kernel.transpose(3, 0, 1, 2), stride).transpose(1, 2, 3, 0)


def folded_norm(
    state: Mapping[str, np.ndarray], convolution: str, norm: str, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and bias that do what a PyTorch convolution and its batch norm do."""
    gain = state[f"{norm}.weight"] / np.sqrt(state[f"{norm}.running_var"].astype(float) + epsilon)
    kernel = state[f"{convolution}.weight"].transpose(2, 3, 1, 0) * gain
    return kernel, state[f"{norm}.bias"] - gain * state[f"{norm}.running_mean"]


def _plain_dense(x: Array, kernel: Array, bias: Array) -> Array:
    if x.ndim == 4:
        y = convolve(x, kernel[None, None], 1, (0, 0))
    else:
        y = jnp.tensordot(x, kernel, 1, precision="highest")
    return y + jnp.broadcast_to(bias, y.shape)


@fast_path_of(_plain_dense)
def _dense(x: Array, kernel: Array, bias: Array) -> Array:
    # As a plain matrix, the kernel's gradient needs no transposed copy.
    y = jnp.matmul(x.reshape(-1, x.shape[-1]), kernel, precision="highest")
    return (y + jnp.broadcast_to(bias, y.shape)).reshape(*x.shape[:-1], -1)


class Layer(nnx.Module):
    """A kernel in JAX's layout (inputs, then outputs, last) and a bias."""

    def __init__(self, *shape: int) -> None:
        # Placeholders: a network is of use only after `Network.restore`.
        self.kernel = nnx.Param(np.broadcast_to(np.float32(0), shape))
        self.bias = nnx.Param(np.zeros(shape[-1], np.float32))

    def dense(self, x: Array) -> Array:
        """Also a convolution's kernel, applied to flattened patches."""
        return _dense(x, self.kernel[...].reshape(x.shape[-1], -1), self.bias[...])

    def convolve(self, x: Array, stride: int, padding: int) -> Array:
        return self.add_bias(convolve(x, self.kernel[...], stride, (padding, padding)))

    def freeze(self) -> None:
        """Does once what every call would, since the parameters will change no more."""

    def add_bias(self, x: Array) -> Array:
        return x + jnp.broadcast_to(self.bias[...], x.shape)


class Network(nnx.Module):
    """A module whose parameters are saved and restored by name."""

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        """The parameters by name. Saved models depend on these names."""
        return {prefix + name: np.asarray(param[...]) for name, param in self._params().items()}

    def restore(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        for key, param in self._params().items():
            name = prefix + key
            if arrays[name].shape != param.shape:
                raise ValueError(f"{name} has shape {arrays[name].shape}, not {param.shape}")
            # `jnp.asarray` would compile a copy for each shape.
            param.set_value(jax.device_put(np.asarray(arrays[name], np.float32)))

    def on_devices(self) -> tuple[Any, list[Array]]:
        """Its structure, and its weights on every device. Keep them: this takes milliseconds."""
        frozen = jax.tree.map(lambda weight: weight, self)
        for _, node in list(nnx.iter_graph(frozen)):
            if isinstance(node, Layer):
                node.freeze()
        weights, structure = jax.tree.flatten(frozen)
        return structure, [THIS_HOST.replicate(weight) for weight in weights]

    def _params(self) -> dict[str, nnx.Param]:
        return {
            "_".join(map(str, path)): node
            for path, node in nnx.iter_graph(self)
            if isinstance(node, nnx.Param)
        }
