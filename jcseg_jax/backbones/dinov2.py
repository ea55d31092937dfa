"""DINOv2's vision transformer.

Reference: Oquab et al., "DINOv2: Learning Robust Visual Features without Supervision", TMLR 2024.
"""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jcseg_jax.backbones.backbone import Backbone, normalised
from jcseg_jax.backbones.layers import Layer, depthwise
from jcseg_jax.runtime.compiler import FOR_TRANSFORMERS, Options, multiplies_bfloat16
from jcseg_jax.runtime.plain import fast_path_of

# The published patches are 14 pixels wide. Ours are resampled, to line up with the other maps.
PATCH = 16
_HEAD_WIDTH = 64
_EPSILON = 1e-6


def _rounded(x: Array) -> Array:
    """To bfloat16, whose products are twice as fast on recent CPUs."""
    if multiplies_bfloat16():
        return x.astype(jnp.bfloat16)
    # The same rounding, so that a model gives the same labels on every machine.
    return jax.lax.reduce_precision(x, 8, 7)


def _product(first: Array, second: Array, is_second_rounded: bool = False) -> Array:
    """Of rounded factors, summed in float32."""
    factors = _rounded(first), second if is_second_rounded else _rounded(second)
    return jnp.matmul(*factors, precision="highest", preferred_element_type=jnp.float32)


class _Dense(Layer):
    is_frozen = False

    def __call__(self, x: Array) -> Array:
        return self.add_bias(_product(x, self.kernel[...], self.is_frozen))

    def freeze(self) -> None:
        """Rounding the kernels in every pass took a fifth of a small tile's time."""
        kernel = np.asarray(self.kernel[...]).astype(jnp.bfloat16)
        self.kernel = nnx.Param(kernel if multiplies_bfloat16() else kernel.astype(np.float32))
        self.is_frozen = True


def _standardised(x: Array) -> Array:
    x -= x.mean(axis=1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=1, keepdims=True) + _EPSILON)


def _attend(parts: Float[Array, "3 tokens width"]) -> Array:
    queries, keys, values = parts
    logits = _product(queries, keys.T)
    weights = jnp.exp(logits - logits.max(axis=1, keepdims=True))
    return _product(weights, values) / weights.sum(axis=1, keepdims=True)


@fast_path_of(jax.vmap(_attend))
def _attend_each(heads: Float[Array, "heads 3 tokens width"]) -> Array:
    """One head's weights at a time stay in the CPU's cache."""
    return jax.lax.map(_attend, heads)


class _Block(nnx.Module):
    """Layer norm's gains and biases, and the layer scales, are folded into the four layers."""

    def __init__(self, width: int) -> None:
        self.attention, self.merge = _Dense(width, 3 * width), _Dense(width, width)
        self.expand, self.project = _Dense(width, 4 * width), _Dense(4 * width, width)

    def __call__(self, x: Float[Array, "tokens width"]) -> Array:
        parts = self.attention(_standardised(x)).reshape(len(x), 3, -1, _HEAD_WIDTH)
        heads = _attend_each(parts.transpose(2, 1, 0, 3))
        x += self.merge(heads.swapaxes(0, 1).reshape(x.shape))
        wide = self.expand(_standardised(x))
        # JAX's own GELU takes erfc, which is slower.
        return x + self.project(wide * (1 + jax.lax.erf(wide * 0.5**0.5)) / 2)


class Dinov2(Backbone):
    """Its maps are the tokens after some of its layers, and the local means of the last one's."""

    compiler_options: ClassVar[Options] = FOR_TRANSFORMERS
    strides = (16, 32)
    unused_tensors = ("layernorm.", "embeddings.mask_token", "classifier.")

    def __init__(
        self,
        width: int = 384,
        layers: tuple[int, ...] = (12,),
        spacing: int = PATCH,
        side: int = 37,
    ) -> None:
        """`layers` count from 1. There is a token about every `spacing` pixels."""
        self.layers, self.spacing = layers, spacing
        self.channels, self.averaged = (width * len(layers), width), width
        self.shallow = width * (len(layers) - 1)
        self.patches = Layer(PATCH * PATCH * 3, width)
        self.places = Layer(side, side, width)  # its bias is the class token
        self.blocks = nnx.List([_Block(width) for _ in range(layers[-1])])

    def __call__(self, images: Array) -> list[Array]:
        points = [side // PATCH + 1 for side in images.shape[1:3]]
        if self.spacing != PATCH:
            sides = (PATCH * max(1, round(side / self.spacing)) for side in images.shape[1:3])
            images = _resized(images.astype(jnp.float32), *sides)
        # Half a patch more on each side centres the outer tokens on the border.
        margins = (0, 0), (PATCH // 2,) * 2, (PATCH // 2,) * 2, (0, 0)
        tokens = jax.vmap(self.tokens)(jnp.pad(images, margins, "symmetric"))
        if self.spacing != PATCH:
            tokens = _mixed(tokens, *map(_linear, points, tokens.shape[1:3]))
        last = tokens[..., -self.averaged :]
        return [tokens, depthwise(last, jnp.full((3, 3, self.averaged), 1 / 9), 2)]

    def tokens(self, image: Array) -> Float[Array, "rows columns channels"]:
        """For an RGB image whose sides are multiples of `PATCH`."""
        rows, columns = len(image) // PATCH, image.shape[1] // PATCH
        patches = normalised(image).reshape(rows, PATCH, columns, -1).swapaxes(1, 2)
        places = self.places.kernel[...]
        down, across = _bicubic(rows, len(places)), _bicubic(columns, len(places))
        places = _mixed(places[None], down, across)[0]
        x = self.patches.dense(patches.reshape(rows, columns, -1)) + places
        x, kept = jnp.concatenate([self.places.bias[...][None], x.reshape(rows * columns, -1)]), []
        for layer, block in enumerate(self.blocks, 1):
            x = block(x)
            if layer in self.layers:
                kept.append(_standardised(x[1:]))
        return jnp.concatenate(kept, axis=1).reshape(rows, columns, -1)

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the names of Hugging Face's `Dinov2Model`."""
        kernel = state["embeddings.patch_embeddings.projection.weight"]
        shrink = _areas(kernel.shape[2], PATCH)
        kernel = np.einsum("ocij,iy,jx->yxco", kernel, shrink, shrink, optimize=True)
        places = state["embeddings.position_embeddings"][0]
        arrays = {
            "patches_kernel": kernel.reshape(-1, kernel.shape[3]),
            "patches_bias": state["embeddings.patch_embeddings.projection.bias"],
            "places_kernel": places[1:].reshape(self.places.kernel[...].shape),
            "places_bias": state["embeddings.cls_token"][0, 0] + places[0],
        }
        for index in range(len(self.blocks)):
            for name, (kernel, bias) in _folded(state, f"encoder.layer.{index}").items():
                arrays[f"blocks_{index}_{name}_kernel"] = kernel
                arrays[f"blocks_{index}_{name}_bias"] = bias
        return arrays


def _resized(images: Array, height: int, width: int) -> Array:
    """One axis after the other, so that an export finds the same steps for every shape."""
    images = jax.image.resize(images, (len(images), height, *images.shape[2:]), "cubic")
    return jax.image.resize(images, (len(images), height, width, 3), "cubic")


def _mixed(grids: Array, down: np.ndarray, across: np.ndarray) -> Array:
    rows = jnp.einsum("yi,nijc->nyjc", down, grids, precision="highest")
    return jnp.einsum("xj,nyjc->nyxc", across, rows, precision="highest")


def _folded(state: Mapping[str, np.ndarray], block: str) -> dict[str, tuple[np.ndarray, ...]]:
    def layer(name: str) -> tuple[np.ndarray, np.ndarray]:
        return state[f"{block}.{name}.weight"].T, state[f"{block}.{name}.bias"]

    def after(norm: str, kernel: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, shift = layer(norm)
        return gain[:, None] * kernel, shift @ kernel + bias

    def scaled(name: str, gain: np.ndarray | float) -> tuple[np.ndarray, ...]:
        return tuple(part * gain for part in layer(name))

    gains = {"query": _HEAD_WIDTH**-0.5, "key": 1, "value": 1}
    three = [scaled(f"attention.attention.{name}", gain) for name, gain in gains.items()]
    return {
        "attention": after("norm1", *map(np.hstack, zip(*three, strict=True))),
        "merge": scaled("attention.output.dense", state[f"{block}.layer_scale1.lambda1"]),
        "expand": after("norm2", *layer("mlp.fc1")),
        "project": scaled("mlp.fc2", state[f"{block}.layer_scale2.lambda1"]),
    }


def _areas(size: int, source: int) -> np.ndarray:
    """(size, source): resizes a line by averaging what each new pixel covers."""
    edges = np.linspace(0, source, size + 1)[:, None]
    return np.diff((edges - np.arange(source)[None]).clip(0, 1), axis=0) * size / source


def _linear(size: int, source: int) -> np.ndarray:
    """The same by interpolation, where the ends of both lines meet."""
    places = np.linspace(0, source - 1, size)[:, None]
    return np.maximum(1 - np.abs(places - np.arange(source)[None]), 0).astype("f")


def _bicubic(size: int, source: int) -> np.ndarray:
    """The same by PyTorch's cubic kernel, which the transformer was trained with. JAX's differs."""
    centres = (np.arange(size)[:, None] + 0.5) * source / size - 0.5
    near = np.floor(centres).astype(int) + np.arange(-1, 3)[None]
    gap = np.abs(near - centres)
    weights = np.where(
        gap < 1, np.polyval([1.25, -2.25, 0, 1], gap), np.polyval([-0.75, 3.75, -6, 3], gap)
    )
    return np.einsum("nk,nks->ns", weights, np.eye(source)[near.clip(0, source - 1)]).astype("f")
