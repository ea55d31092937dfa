"""What the transformers are built from. Their matrix products round their factors to bfloat16."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jcseg_jax.backbones.layers import Layer
from jcseg_jax.runtime.compiler import multiplies_bfloat16

_EPSILON = 1e-6


def _rounded(x: Array) -> Array:
    """To bfloat16, whose products are twice as fast on recent CPUs."""
    if multiplies_bfloat16():
        return x.astype(jnp.bfloat16)
    # The same rounding, so that a model gives the same labels on every machine.
    return jax.lax.reduce_precision(x, 8, 7)


def product(first: Array, second: Array, is_second_rounded: bool = False) -> Array:
    """Of rounded factors, summed in float32."""
    factors = _rounded(first), second if is_second_rounded else _rounded(second)
    return jnp.matmul(*factors, precision="highest", preferred_element_type=jnp.float32)


class Dense(Layer):
    is_frozen = False

    def __call__(self, x: Array) -> Array:
        return self.add_bias(product(x, self.kernel[...], self.is_frozen))

    def freeze(self) -> None:
        """Rounding the kernels in every pass took a fifth of a small tile's time."""
        kernel = np.asarray(self.kernel[...]).astype(jnp.bfloat16)
        self.kernel = nnx.Param(kernel if multiplies_bfloat16() else kernel.astype(np.float32))
        self.is_frozen = True


def standardised(x: Array, epsilon: float = _EPSILON) -> Array:
    x -= x.mean(axis=-1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + epsilon)


def gelu(x: Array) -> Array:
    """JAX's own takes erfc, which is slower."""
    return x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2


def attend(
    queries: Float[Array, "asking width"],
    keys: Float[Array, "tokens width"],
    values: Float[Array, "tokens width"],
) -> Array:
    """One head's attention. The queries are already scaled."""
    logits = product(queries, keys.T)
    weights = jnp.exp(logits - logits.max(axis=1, keepdims=True))
    return product(weights, values) / weights.sum(axis=1, keepdims=True)


def mixed(grids: Array, down: np.ndarray, across: np.ndarray) -> Array:
    """Resizes (n, rows, columns, channels) by a matrix for each axis."""
    rows = jnp.einsum("yi,nijc->nyjc", down, grids, precision="highest")
    return jnp.einsum("xj,nyjc->nyxc", across, rows, precision="highest")


def bicubic(size: int, source: int) -> np.ndarray:
    """(size, source): resizes a line by PyTorch's cubic kernel, as in training. JAX's differs."""
    centres = (np.arange(size)[:, None] + 0.5) * source / size - 0.5
    near = np.floor(centres).astype(int) + np.arange(-1, 3)[None]
    gap = np.abs(near - centres)
    weights = np.where(
        gap < 1, np.polyval([1.25, -2.25, 0, 1], gap), np.polyval([-0.75, 3.75, -6, 3], gap)
    )
    return np.einsum("nk,nks->ns", weights, np.eye(source)[near.clip(0, source - 1)]).astype("f")


class Norm(Layer):
    """Layer norm, whose gains are the kernel."""

    def __call__(self, x: Array) -> Array:
        return self.add_bias(standardised(x) * jnp.broadcast_to(self.kernel[...], x.shape))
