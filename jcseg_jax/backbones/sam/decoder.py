"""The prompt encoder and the mask decoder, mostly under the names of the published file."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from jcseg_jax.backbones.layers import Layer, Network, in_blocks
from jcseg_jax.backbones.sam.encoder import Embedding, renamed
from jcseg_jax.backbones.transformer import Dense, Norm, gelu, product

# What a point of a prompt is. SAM expects one END after the others. UNUSED ones change nothing.
OUTSIDE, INSIDE, TOP_LEFT, BOTTOM_RIGHT, END, UNUSED = range(6)
ALTERNATIVES = 4
_WIDTH, _HEADS = 256, 8


def _einsum(subscripts: str, *factors: Array) -> Array:
    return jnp.einsum(subscripts, *factors, precision="highest")


class _Attention(nnx.Module):
    """A prompt has few tokens and an image thousands, so the image's are never projected.

    Their kernels are applied to the prompt's side instead, which leaves two large matrix products.
    """

    def __init__(self, inner: int = _WIDTH // 2) -> None:
        self.q_proj, self.k_proj, self.v_proj = (Layer(_WIDTH, inner) for _ in range(3))
        self.o_proj, self.scale = Layer(inner, _WIDTH), (inner // _HEADS) ** -0.5

    def within_prompt(self, placed: Array, prompt: Array, is_used: Array) -> Array:
        queries, keys = _by_head(self.q_proj.dense(placed)), _by_head(self.k_proj.dense(placed))
        logits = _einsum("qhd,khd->hqk", queries, keys) * self.scale
        weights = jax.nn.softmax(logits, where=is_used[None, None])
        heads = _einsum("hqk,khd->qhd", weights, _by_head(self.v_proj.dense(prompt)))
        return self.o_proj.dense(heads.reshape(len(prompt), -1))

    def from_image(self, prompt: Array, placed_image: Array, image: Array) -> Array:
        """What each of the prompt's tokens gathers."""
        logits = self._logits(self.q_proj.dense(prompt), self.k_proj, placed_image)
        weights = jnp.exp(logits - logits.max(axis=2, keepdims=True))
        sums = product(weights.reshape(-1, len(image)), image).reshape(_HEADS, len(prompt), -1)
        means = sums / weights.sum(axis=2, keepdims=True)
        heads = _einsum("htc,chd->thd", means, _by_head(self.v_proj.kernel[...]))
        return self.o_proj.dense(self.v_proj.add_bias(heads.reshape(len(prompt), -1)))

    def from_prompt(self, image: Array, placed: Array, prompt: Array, is_used: Array) -> Array:
        """What each of the image's tokens gathers."""
        logits = self._logits(self.k_proj.dense(placed), self.q_proj, image)
        weights = jax.nn.softmax(jnp.where(is_used[None, :, None], logits, -1e9), axis=1)
        kernel = self.o_proj.kernel[...].reshape(_HEADS, -1, _WIDTH)
        values = _einsum("thd,hdc->htc", _by_head(self.v_proj.dense(prompt)), kernel)
        gathered = product(weights.reshape(-1, len(image)).T, values.reshape(-1, _WIDTH))
        return self.o_proj.add_bias(gathered)

    def _logits(self, prompt: Array, layer: Layer, image: Array) -> Float[Array, "heads few many"]:
        """Between the projected `prompt`, and the `image` after `layer`."""
        prompt = _by_head(prompt) * self.scale
        probes = _einsum("thd,chd->htc", prompt, _by_head(layer.kernel[...]))
        shifts = _einsum("thd,nhd->htn", prompt, _by_head(layer.bias[...][None]))
        return (
            product(probes.reshape(-1, _WIDTH), image.T).reshape(_HEADS, len(prompt), -1) + shifts
        )


def _by_head(x: Array) -> Array:
    return x.reshape(len(x), _HEADS, -1)


class _Perceptron(nnx.Module):
    def __init__(self, hidden: int, outputs: int, between: int = 1) -> None:
        self.proj_in, self.proj_out = Dense(_WIDTH, hidden), Dense(hidden, outputs)
        self.layers = nnx.List(Dense(hidden, hidden) for _ in range(between))

    def __call__(self, x: Array) -> Array:
        for layer in (self.proj_in, *self.layers):
            x = jax.nn.relu(layer(x))
        return self.proj_out(x)


class _TwoWayBlock(nnx.Module):
    def __init__(self, is_first: bool) -> None:
        self.is_first, self.self_attn = is_first, _Attention(_WIDTH)
        self.cross_attn_token_to_image, self.cross_attn_image_to_token = _Attention(), _Attention()
        self.layer_norm1, self.layer_norm2 = Norm(_WIDTH), Norm(_WIDTH)
        self.layer_norm3, self.layer_norm4 = Norm(_WIDTH), Norm(_WIDTH)
        self.mlp = _Perceptron(2048, _WIDTH, between=0)

    def __call__(
        self, prompt: Array, image: Array, points: Array, grid: Array, is_used: Array
    ) -> tuple[Array, Array]:
        """`points` and `grid` say where the tokens of the prompt and of the image are."""
        if self.is_first:
            prompt = self.self_attn.within_prompt(prompt, prompt, is_used)
        else:
            prompt += self.self_attn.within_prompt(prompt + points, prompt, is_used)
        prompt, placed = self.layer_norm1(prompt), image + grid
        prompt += self.cross_attn_token_to_image.from_image(prompt + points, placed, image)
        prompt = self.layer_norm2(prompt)
        prompt = self.layer_norm3(prompt + self.mlp(prompt))
        image += self.cross_attn_image_to_token.from_prompt(
            placed, prompt + points, prompt, is_used
        )
        return prompt, self.layer_norm4(image)


class _MaskEncoder(nnx.Module):
    def __init__(self) -> None:
        self.conv1 = Layer(2, 2, 1, 4)
        self.conv2 = Layer(2, 2, 4, 16)
        self.conv3 = Dense(16, _WIDTH)
        self.layer_norm1, self.layer_norm2 = Norm(4), Norm(16)

    def __call__(self, logits: Array) -> Array:
        x = gelu(self.layer_norm1(self.conv1.dense(in_blocks(logits[None, :, :, None], 2))))
        return self.conv3(gelu(self.layer_norm2(self.conv2.dense(in_blocks(x, 2)))).reshape(-1, 16))


class MaskDecoder(Network):
    def __init__(self) -> None:
        self.mask_embed, self.no_mask = _MaskEncoder(), nnx.Param(np.zeros((1, _WIDTH), "f"))
        self.frequencies = nnx.Param(np.zeros((2, _WIDTH // 2), "f"))
        self.kinds = nnx.Param(np.zeros((END + 1, _WIDTH), "f"))
        # For whether there is an object, for the qualities, and for each alternative.
        self.questions = nnx.Param(np.zeros((2 + ALTERNATIVES, _WIDTH), "f"))
        self.layers = nnx.List([_TwoWayBlock(is_first=True), _TwoWayBlock(is_first=False)])
        self.final_attn_token_to_image, self.layer_norm_final_attn = _Attention(), Norm(_WIDTH)
        self.quarters, self.sixteenths = Dense(_WIDTH, 4 * 64), Dense(64, 4 * 32)
        self.upscale_layer_norm = Norm(64)
        self.output_hypernetworks_mlps = nnx.List(
            _Perceptron(_WIDTH, 32) for _ in range(ALTERNATIVES)
        )
        self.iou_prediction_head = _Perceptron(_WIDTH, ALTERNATIVES)

    def __call__(
        self,
        embedding: Embedding,
        places: Float[Array, "points 2"],
        kinds: Int[Array, " points"],
        earlier: Float[Array, "rows columns"],
    ) -> tuple[Float[Array, "alternatives rows columns"], Float[Array, " alternatives"]]:
        """The logits at a quarter of the image's side, and their predicted IoU.

        `places` are rows and columns, from 0 to 1. `earlier` are logits to correct, or all zero.
        The first alternative is SAM's answer to a prompt that leaves no doubt.
        """
        side = len(embedding.tokens)
        points = jnp.where(kinds[:, None] < END, self._waves(places), 0)
        points = jnp.concatenate(
            [self.questions[...], points + self.kinds[...][kinds.clip(0, END)]]
        )
        is_used = jnp.pad(kinds != UNUSED, (2 + ALTERNATIVES, 0), constant_values=True)
        hint = jnp.where(earlier.any(), self.mask_embed(earlier), self.no_mask[...])
        prompt, image, grid = points, embedding.tokens.reshape(-1, _WIDTH) + hint, self._grid(side)
        for layer in self.layers:
            prompt, image = layer(prompt, image, points, grid, is_used)
        prompt += self.final_attn_token_to_image.from_image(prompt + points, image + grid, image)
        prompt = self.layer_norm_final_attn(prompt)

        # The transposed convolutions, with each token's quarters kept together until the end.
        cells = self.quarters(image) + embedding.quarters.reshape(len(image), -1)
        cells = gelu(self.upscale_layer_norm(cells.reshape(-1, 64)))
        cells = gelu(self.sixteenths(cells) + embedding.sixteenths.reshape(len(cells), -1))
        filters = [mlp(prompt[n, None]) for n, mlp in enumerate(self.output_hypernetworks_mlps, 2)]
        logits = product(cells.reshape(-1, 32), jnp.concatenate(filters).T)
        logits = logits.reshape(side, side, 2, 2, 2, 2, -1).transpose(6, 0, 2, 4, 1, 3, 5)
        quality = jax.nn.sigmoid(self.iou_prediction_head(prompt[1, None]))[0]
        return logits.reshape(ALTERNATIVES, 4 * side, 4 * side), quality

    def _waves(self, places: Array) -> Array:
        angles = 2 * np.pi * _einsum("pa,af->pf", 2 * places - 1, self.frequencies[...])
        return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=1)

    def _grid(self, side: int) -> Array:
        """`_waves` at each token's centre. Adding the two axes' angles spares a million sines."""
        centres = (2 * np.arange(side, dtype="f") + 1) / side - 1
        turns = jnp.exp(2j * np.pi * centres[None, :, None] * self.frequencies[...][:, None])
        down, across = jax.lax.optimization_barrier(turns)
        waves = (down[:, None] * across[None]).reshape(side**2, -1)
        return jnp.concatenate([waves.imag, waves.real], axis=1)

    def from_torch(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the names of Hugging Face's `Sam2Model`."""
        arrays = renamed(state, "mask_decoder.") | renamed(state, "mask_decoder.transformer.")
        for name, layer in (("quarters", "upscale_conv1"), ("sixteenths", "upscale_conv2")):
            kernel = state[f"mask_decoder.{layer}.weight"].transpose(0, 2, 3, 1)
            arrays[f"{name}_kernel"] = kernel.reshape(len(kernel), -1)
            arrays[f"{name}_bias"] = np.tile(arrays[f"{layer}_bias"], 4)
        arrays |= renamed(state, "prompt_encoder.")
        for layer in ("conv1", "conv2"):
            kernel = state[f"prompt_encoder.mask_embed.{layer}.weight"]
            arrays[f"mask_embed_{layer}_kernel"] = kernel.transpose(2, 3, 1, 0)
        kinds = "point_embed", "not_a_point_embed"
        questions = "obj_score_token", "iou_token", "mask_tokens"
        return arrays | {
            "no_mask": state["prompt_encoder.no_mask_embed.weight"],
            # The file has the columns' first.
            "frequencies": state["shared_image_embedding.positional_embedding"][::-1],
            "kinds": np.vstack([state[f"prompt_encoder.{name}.weight"] for name in kinds]),
            "questions": np.vstack([state[f"mask_decoder.{name}.weight"] for name in questions]),
        }
