"""DINOv2's vision transformer.

Reference: Oquab et al., "DINOv2: Learning Robust Visual Features without Supervision", TMLR 2024.
"""

from collections.abc import Mapping
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from jcseg_jax.backbones.backbone import MEAN, SPREAD, Backbone, normalised
from jcseg_jax.backbones.layers import Layer, depthwise
from jcseg_jax.backbones.transformer import Dense, attend, bicubic, gelu, mixed, standardised
from jcseg_jax.config.base import Settings
from jcseg_jax.runtime.compiler import FOR_TRANSFORMERS, Options
from jcseg_jax.runtime.plain import fast_path_of

# The published patches are 14 pixels wide. Ours are resampled, to line up with the other maps.
PATCH = 16


class Architecture(Settings):
    """The keys of a config.json of `transformers` that we follow. The defaults are DINOv2-small."""

    model_type: Literal["dinov2", "dinov2_with_registers"] = "dinov2"
    hidden_size: int = Field(default=384, gt=0, le=2**14)
    num_hidden_layers: int = Field(default=12, gt=0, le=2**8)
    num_attention_heads: PositiveInt = 6
    num_register_tokens: int = Field(default=0, ge=0, le=2**10)
    num_channels: Literal[3] = 3
    mlp_ratio: float = Field(default=4, gt=0, le=64)
    use_swiglu_ffn: bool = False
    hidden_act: Literal["gelu"] = "gelu"
    qkv_bias: bool = True
    layer_norm_eps: PositiveFloat = 1e-6
    image_size: PositiveInt = 518
    patch_size: PositiveInt = 14
    # From preprocessor_config.json.
    image_mean: tuple[float, float, float] = (0.485, 0.456, 0.406)
    image_std: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (0.229, 0.224, 0.225)

    @model_validator(mode="after")
    def _check_heads(self) -> Self:
        if self.hidden_size % self.num_attention_heads:
            raise ValueError("hidden_size is no multiple of num_attention_heads")
        return self


SMALL = Architecture()


@fast_path_of(lambda heads: jax.vmap(lambda parts: attend(*parts))(heads))
def _attend_each(heads: Float[Array, "heads 3 tokens width"]) -> Array:
    """One head's weights at a time stay in the CPU's cache."""
    return jax.lax.map(lambda parts: attend(*parts), heads)


class _Block(nnx.Module):
    """Layer norm's gains and biases, and the layer scales, are folded into the four layers."""

    def __init__(self, architecture: Architecture) -> None:
        width, self.architecture = architecture.hidden_size, architecture
        expanded = inner = int(width * architecture.mlp_ratio)
        if architecture.use_swiglu_ffn:
            inner = (int(inner * 2 / 3) + 7) // 8 * 8
            expanded = 2 * inner
        self.attention, self.merge = Dense(width, 3 * width), Dense(width, width)
        self.expand, self.project = Dense(width, expanded), Dense(inner, width)

    def __call__(self, x: Float[Array, "tokens width"]) -> Array:
        count, epsilon = self.architecture.num_attention_heads, self.architecture.layer_norm_eps
        parts = self.attention(standardised(x, epsilon)).reshape(len(x), 3, count, -1)
        heads = _attend_each(parts.transpose(2, 1, 0, 3))
        x += self.merge(heads.swapaxes(0, 1).reshape(x.shape))
        wide = self.expand(standardised(x, epsilon))
        return x + self.project(_swiglu(wide) if self.architecture.use_swiglu_ffn else gelu(wide))


def _swiglu(x: Array) -> Array:
    gate, values = jnp.split(x, 2, axis=1)
    return jax.nn.silu(gate) * values


class Dinov2(Backbone):
    """Its maps are the tokens after some of its layers, and the local means of the last one's."""

    compiler_options: ClassVar[Options] = FOR_TRANSFORMERS
    strides = (16, 32)
    unused_tensors = ("layernorm.", "embeddings.mask_token", "classifier.")
    architecture: Architecture

    def __init__(
        self, architecture: Architecture = SMALL, layers: tuple[int, ...] = (), spacing: int = PATCH
    ) -> None:
        """`layers` count from 1, by default the last. Tokens lie about `spacing` pixels apart."""
        width, side = architecture.hidden_size, architecture.image_size // architecture.patch_size
        self.architecture, self.spacing = architecture, spacing
        self.layers = layers or (architecture.num_hidden_layers,)
        self.channels, self.averaged = (width * len(self.layers), width), width
        self.shallow = width * (len(self.layers) - 1)
        self.patches = Layer(PATCH * PATCH * 3, width)
        self.places = Layer(side, side, width)  # its bias is the class token
        self.blocks = nnx.List([_Block(architecture) for _ in range(self.layers[-1])])
        if count := architecture.num_register_tokens:
            self.registers = nnx.Param(np.zeros((count, width), np.float32))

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
        resize = bicubic if self.architecture.model_type == "dinov2" else _antialiased
        places = mixed(places[None], resize(rows, len(places)), resize(columns, len(places)))[0]
        x = self.patches.dense(patches.reshape(rows, columns, -1)) + places
        registers = [self.registers[...]] if self.architecture.num_register_tokens else []
        x = jnp.concatenate(
            [self.places.bias[...][None], *registers, x.reshape(rows * columns, -1)]
        )
        kept = []
        for layer, block in enumerate(self.blocks, 1):
            x = block(x)
            if layer in self.layers:
                kept.append(standardised(x[-rows * columns :], self.architecture.layer_norm_eps))
        return jnp.concatenate(kept, axis=1).reshape(rows, columns, -1)

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the names in the files of Hugging Face's `Dinov2Model`."""
        kernel = state["embeddings.patch_embeddings.projection.weight"]
        bias = state["embeddings.patch_embeddings.projection.bias"]
        # The images come normalised as for ImageNet, whatever this model was trained with.
        colours = self.architecture.image_mean, self.architecture.image_std
        mean, spread = 255 * np.array(colours, np.float32)
        bias = bias + kernel.sum(axis=(2, 3)) @ ((MEAN - mean) / spread)
        kernel, shrink = kernel * (SPREAD / spread)[:, None, None], _areas(kernel.shape[2], PATCH)
        kernel = np.einsum("ocij,iy,jx->yxco", kernel, shrink, shrink, optimize=True)
        places = state["embeddings.position_embeddings"][0]
        arrays = {
            "patches_kernel": kernel.reshape(-1, kernel.shape[3]),
            "patches_bias": bias,
            "places_kernel": places[1:].reshape(self.places.kernel[...].shape),
            "places_bias": state["embeddings.cls_token"][0, 0] + places[0],
        }
        if self.architecture.num_register_tokens:
            arrays["registers"] = state["embeddings.register_tokens"][0]
        for index in range(len(self.blocks)):
            block = _folded(state, f"encoder.layer.{index}", self.architecture)
            for name, (kernel, bias) in block.items():
                arrays[f"blocks_{index}_{name}_kernel"] = kernel
                arrays[f"blocks_{index}_{name}_bias"] = bias
        return arrays


def _resized(images: Array, height: int, width: int) -> Array:
    """One axis after the other, so that an export finds the same steps for every shape."""
    images = jax.image.resize(images, (len(images), height, *images.shape[2:]), "cubic")
    return jax.image.resize(images, (len(images), height, width, 3), "cubic")


def _folded(
    state: Mapping[str, np.ndarray], block: str, architecture: Architecture
) -> dict[str, tuple[np.ndarray, ...]]:
    def layer(name: str) -> tuple[np.ndarray, np.ndarray]:
        kernel = state[f"{block}.{name}.weight"].T
        if name.startswith("attention.attention") and not architecture.qkv_bias:
            return kernel, np.zeros_like(kernel[0])
        return kernel, state[f"{block}.{name}.bias"]

    def after(norm: str, kernel: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, shift = layer(norm)
        return gain[:, None] * kernel, shift @ kernel + bias

    def scaled(name: str, gain: np.ndarray | float) -> tuple[np.ndarray, ...]:
        return tuple(part * gain for part in layer(name))

    head_width = architecture.hidden_size // architecture.num_attention_heads
    first, second = ("weights_in", "weights_out") if architecture.use_swiglu_ffn else ("fc1", "fc2")
    gains = {"query": head_width**-0.5, "key": 1, "value": 1}
    three = [scaled(f"attention.attention.{name}", gain) for name, gain in gains.items()]
    return {
        "attention": after("norm1", *map(np.hstack, zip(*three, strict=True))),
        "merge": scaled("attention.output.dense", state[f"{block}.layer_scale1.lambda1"]),
        "expand": after("norm2", *layer(f"mlp.{first}")),
        "project": scaled(f"mlp.{second}", state[f"{block}.layer_scale2.lambda1"]),
    }


def _areas(size: int, source: int) -> np.ndarray:
    """(size, source): resizes a line by averaging what each new pixel covers."""
    edges = np.linspace(0, source, size + 1)[:, None]
    return np.diff((edges - np.arange(source)[None]).clip(0, 1), axis=0) * size / source


def _antialiased(size: int, source: int) -> np.ndarray:
    """The same by Keys' cubic kernel, widened where it shrinks, as the models with registers do."""
    centres = (np.arange(size)[:, None] + 0.5) * source / size - 0.5
    gap = (np.abs(centres - np.arange(source)[None]) / max(source / size, 1)).clip(max=2)
    weights = np.where(
        gap < 1, np.polyval([1.5, -2.5, 0, 1], gap), np.polyval([-0.5, 2.5, -4, 2], gap)
    )
    return (weights / weights.sum(axis=1, keepdims=True)).astype("f")


def _linear(size: int, source: int) -> np.ndarray:
    """The same by interpolation, where the ends of both lines meet."""
    places = np.linspace(0, source - 1, size)[:, None]
    return np.maximum(1 - np.abs(places - np.arange(source)[None]), 0).astype("f")
