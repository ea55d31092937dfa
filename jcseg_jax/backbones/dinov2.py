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
from jcseg_jax.backbones.transformer import Dense, attend, bicubic, gelu, mixed, standardised
from jcseg_jax.runtime.compiler import FOR_TRANSFORMERS, Options
from jcseg_jax.runtime.plain import fast_path_of

# The published patches are 14 pixels wide. Ours are resampled, to line up with the other maps.
PATCH = 16
_HEAD_WIDTH = 64


@fast_path_of(lambda heads: jax.vmap(lambda parts: attend(*parts))(heads))
def _attend_each(heads: Float[Array, "heads 3 tokens width"]) -> Array:
    """One head's weights at a time stay in the CPU's cache."""
    return jax.lax.map(lambda parts: attend(*parts), heads)


class _Block(nnx.Module):
    """Layer norm's gains and biases, and the layer scales, are folded into the four layers."""

    def __init__(self, width: int) -> None:
        self.attention, self.merge = Dense(width, 3 * width), Dense(width, width)
        self.expand, self.project = Dense(width, 4 * width), Dense(4 * width, width)

    def __call__(self, x: Float[Array, "tokens width"]) -> Array:
        parts = self.attention(standardised(x)).reshape(len(x), 3, -1, _HEAD_WIDTH)
        heads = _attend_each(parts.transpose(2, 1, 0, 3))
        x += self.merge(heads.swapaxes(0, 1).reshape(x.shape))
        return x + self.project(gelu(self.expand(standardised(x))))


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
            tokens = mixed(tokens, *map(_linear, points, tokens.shape[1:3]))
        last = tokens[..., -self.averaged :]
        return [tokens, depthwise(last, jnp.full((3, 3, self.averaged), 1 / 9), 2)]

    def tokens(self, image: Array) -> Float[Array, "rows columns channels"]:
        """For an RGB image whose sides are multiples of `PATCH`."""
        rows, columns = len(image) // PATCH, image.shape[1] // PATCH
        patches = normalised(image).reshape(rows, PATCH, columns, -1).swapaxes(1, 2)
        places = self.places.kernel[...]
        down, across = bicubic(rows, len(places)), bicubic(columns, len(places))
        places = mixed(places[None], down, across)[0]
        x = self.patches.dense(patches.reshape(rows, columns, -1)) + places
        x, kept = jnp.concatenate([self.places.bias[...][None], x.reshape(rows * columns, -1)]), []
        for layer, block in enumerate(self.blocks, 1):
            x = block(x)
            if layer in self.layers:
                kept.append(standardised(x[1:]))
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
