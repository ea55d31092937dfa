"""The image encoder, Hiera. Layers that need no conversion have the names of the published file."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, UInt8

from jcseg_jax.backbones.backbone import normalised
from jcseg_jax.backbones.layers import (
    Layer,
    Network,
    convolve,
    in_blocks,
    kernel_in_blocks,
    max_pool,
)
from jcseg_jax.backbones.transformer import Dense, Norm, attend, bicubic, gelu, mixed

_HEAD_WIDTH = 96
# Each block's width, and the side of the windows that it attends within. None is the whole image.
_WIDTHS = (96, 192, 192, 384, 384, 384, 384, 384, 384, 384, 768, 768)
_WINDOWS = (8, 8, 4, 4, 14, None, 14, None, 14, None, 14, 7)
# So many tokens at a time stay in the CPU's cache.
_TOKENS, _QUERIES = 1024, 256


class Embedding(NamedTuple):
    """A token for each 16 x 16 pixels, and its quarters and sixteenths from the finer maps."""

    tokens: Float[Array, "rows columns 256"]
    quarters: Float[Array, "rows columns 256"]
    sixteenths: Float[Array, "rows columns 512"]


def _pooled(x: Array) -> Array:
    return max_pool(x[None], 2)[0]


class _Block(nnx.Module):
    """One that widens the tokens also halves the grid's sides."""

    def __init__(self, before: int, width: int, window: int | None) -> None:
        self.window, self.heads, self.shrinks = window, width // _HEAD_WIDTH, before != width
        self.layer_norm1, self.layer_norm2 = Norm(before), Norm(width)
        self.attn_qkv, self.attn_proj = Dense(before, 3 * width), Dense(width, width)
        self.mlp_proj_in, self.mlp_proj_out = Dense(width, 4 * width), Dense(4 * width, width)
        if self.shrinks:
            self.proj = Dense(before, width)

    def __call__(self, x: Float[Array, "side side width"]) -> Array:
        normed, window = self.layer_norm1(x), self.window or len(x)
        if self.shrinks:
            x = _pooled(self.proj(normed))
        margin = 0, -len(normed) % window
        normed = jnp.pad(normed, (margin, margin, (0, 0)))
        strips = jax.lax.map(self._attend, normed.reshape(-1, window, *normed.shape[1:]))
        x += self.attn_proj(strips.reshape(-1, *strips.shape[2:])[: len(x), : len(x)])
        chunks = x.reshape(-1, min(_TOKENS, len(x) ** 2), x.shape[2])
        return jax.lax.map(self._feed_forward, chunks).reshape(x.shape)

    def _attend(self, strip: Float[Array, "window columns width"]) -> Array:
        """Within each of a row of windows."""
        count = strip.shape[1] // len(strip)

        def by_head(x: Array) -> Array:
            x = x.reshape(len(x), count, len(x), self.heads, _HEAD_WIDTH).transpose(1, 3, 0, 2, 4)
            return x.reshape(count * self.heads, -1, _HEAD_WIDTH)

        queries, keys, values = jnp.split(self.attn_qkv(strip), 3, axis=2)
        queries = (_pooled(queries) if self.shrinks else queries) * _HEAD_WIDTH**-0.5
        parts = by_head(queries), by_head(keys), by_head(values)
        heads = jax.vmap(attend)(*parts) if self.window else jax.lax.map(_attend_in_turns, parts)
        heads = heads.reshape(count, self.heads, len(queries), len(queries), _HEAD_WIDTH)
        return heads.transpose(2, 0, 3, 1, 4).reshape(queries.shape)

    def _feed_forward(self, x: Array) -> Array:
        return x + self.mlp_proj_out(gelu(self.mlp_proj_in(self.layer_norm2(x))))


def _attend_in_turns(head: tuple[Array, Array, Array]) -> Array:
    queries, keys, values = head
    turns = queries.reshape(-1, _QUERIES, _HEAD_WIDTH)
    return jax.lax.map(lambda turn: attend(turn, keys, values), turns)


class ImageEncoder(Network):
    def __init__(self) -> None:
        self.patches = Layer(7, 7, 3, 96)
        self.places, self.window_places = (nnx.Param(np.zeros((n, n, 96), "f")) for n in (7, 8))
        self.blocks = nnx.List(map(_Block, (96, *_WIDTHS), _WIDTHS, _WINDOWS))
        self.necks = nnx.List(map(Dense, (96, 192, 384, 768), (32, 64, 256, 256)))

    def __call__(self, image: UInt8[Array, "side side 3"]) -> Embedding:
        """The side is a power of two, from 256."""
        pixels = jnp.pad(normalised(image), ((3, 1), (3, 1), (0, 0)))[None]
        x = convolve(in_blocks(pixels, 4), kernel_in_blocks(self.patches.kernel[...], 4), 1, (0, 0))
        enlarge, repeats = bicubic(x.shape[1], 7), x.shape[1] // 8
        x = self.patches.add_bias(x + mixed(self.places[...][None], enlarge, enlarge))[0]
        x += jnp.tile(self.window_places[...], (repeats, repeats, 1))
        stages = {}
        for width, block in zip(_WIDTHS, self.blocks, strict=True):
            x = stages[width] = block(x)
        fine, middle, tokens, coarse = map(Dense.__call__, self.necks, stages.values())
        return Embedding(
            tokens + coarse.repeat(2, axis=0).repeat(2, axis=1),
            in_blocks(middle[None], 2)[0].astype(jnp.float16),
            in_blocks(in_blocks(fine[None], 2), 2)[0].astype(jnp.float16),
        )

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the names of Hugging Face's `Sam2Model`."""
        trunk = "vision_encoder.backbone."
        arrays = renamed(state, trunk) | {
            "patches_kernel": state[f"{trunk}patch_embed.projection.weight"].transpose(2, 3, 1, 0),
            "patches_bias": state[f"{trunk}patch_embed.projection.bias"],
            "places": state[f"{trunk}pos_embed"][0].transpose(1, 2, 0),
            "window_places": state[f"{trunk}pos_embed_window"][0].transpose(1, 2, 0),
        }
        for stage in range(4):
            kernel, bias = _layer(state, f"vision_encoder.neck.convs.{3 - stage}.")
            if stage < 2:  # The decoder would narrow these maps at once.
                narrowing, shift = _layer(state, f"mask_decoder.conv_s{stage}.")
                kernel, bias = kernel @ narrowing, bias @ narrowing + shift
            arrays[f"necks_{stage}_kernel"], arrays[f"necks_{stage}_bias"] = kernel, bias
        # This tells the decoder that the image is no later frame of a video.
        return arrays | {
            "necks_2_bias": arrays["necks_2_bias"] + state["no_memory_embedding"][0, 0]
        }


def renamed(state: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """The tensors under a prefix, as the kernels and biases of `Network.restore`."""
    return {
        name.removeprefix(prefix).replace("weight", "kernel").replace(".", "_"): tensor.squeeze().T
        for name, tensor in state.items()
        if name.startswith(prefix)
    }


def _layer(state: Mapping[str, np.ndarray], prefix: str) -> tuple[np.ndarray, np.ndarray]:
    return state[f"{prefix}weight"].squeeze().T, state[f"{prefix}bias"]
