"""The transformer against PyTorch's own layers, with random weights under Hugging Face's names."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import safetensors.torch
import torch
from torch import nn
from torch.nn import functional

from jcseg_jax import Segmenter, load_backbone, train_model
from jcseg_jax.backbones import dinov2
from jcseg_jax.backbones import transformer as layers
from jcseg_jax.backbones.registry import BACKBONES, Part
from jcseg_jax.data.demo import scene
from tests.helpers import fused_config, lowers, with_recipe

WIDTH, SIDE = 128, 5
TINY = dinov2.Architecture(
    hidden_size=WIDTH, num_hidden_layers=2, num_attention_heads=2, image_size=14 * SIDE
)
LAYERS = {
    "norm1": (WIDTH,),
    "norm2": (WIDTH,),
    "attention.attention.query": (WIDTH, WIDTH),
    "attention.attention.key": (WIDTH, WIDTH),
    "attention.attention.value": (WIDTH, WIDTH),
    "attention.output.dense": (WIDTH, WIDTH),
    "mlp.fc1": (4 * WIDTH, WIDTH),
    "mlp.fc2": (WIDTH, 4 * WIDTH),
}


def small_weights(folder, monkeypatch):
    torch.manual_seed(0)
    state = {
        "embeddings.cls_token": torch.randn(1, 1, WIDTH),
        "embeddings.mask_token": torch.randn(1, WIDTH),
        "embeddings.position_embeddings": torch.randn(1, 1 + SIDE**2, WIDTH),
        "embeddings.patch_embeddings.projection.weight": torch.randn(WIDTH, 3, 14, 14) / 24,
        "embeddings.patch_embeddings.projection.bias": torch.randn(WIDTH),
    }
    for block in ("encoder.layer.0", "encoder.layer.1"):
        for name, shape in LAYERS.items():
            state[f"{block}.{name}.weight"] = torch.randn(shape) / shape[-1] ** (
                len(shape) // 2 / 2
            )
            state[f"{block}.{name}.bias"] = torch.randn(shape[0]) / 2
        state |= {f"{block}.layer_scale{n}.lambda1": torch.rand(WIDTH) + 0.5 for n in (1, 2)}
    safetensors.torch.save_file(state, folder / "weights")
    source = SimpleNamespace(fetch=lambda _: folder / "weights")
    small = Part(partial(dinov2.Dinov2, TINY), source)
    monkeypatch.setitem(BACKBONES, "dinov2_small", (BACKBONES["dinov2_small"][0], small))
    return state


def reference(state, image):
    def parameters(name):
        return state[f"{name}.weight"], state[f"{name}.bias"]

    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    x = ((torch.tensor(image) / 255 - mean) / spread).permute(2, 0, 1)[None]
    # From patches of 16 to those of 14, by area.
    x = functional.avg_pool2d(functional.interpolate(x, scale_factor=7), 8)
    x = functional.conv2d(x, *parameters("embeddings.patch_embeddings.projection"), stride=14)
    first, places = state["embeddings.position_embeddings"].split([1, SIDE**2], dim=1)
    grid = x.shape[2:]
    x = x + functional.interpolate(places.mT.unflatten(2, (SIDE, SIDE)), grid, mode="bicubic")
    x = torch.cat([state["embeddings.cls_token"] + first, x.flatten(2).mT], dim=1)
    for block in ("encoder.layer.0", "encoder.layer.1"):
        own = {name.split(".")[-1]: parameters(f"{block}.{name}") for name in LAYERS}
        normed = functional.layer_norm(x, [WIDTH], *own["norm1"], eps=1e-6)
        parts = [
            functional.linear(normed, *own[name]).unflatten(2, (-1, 64)).transpose(1, 2)
            for name in ("query", "key", "value")
        ]
        heads = functional.scaled_dot_product_attention(*parts).transpose(1, 2).flatten(2)
        x = x + state[f"{block}.layer_scale1.lambda1"] * functional.linear(heads, *own["dense"])
        normed = functional.layer_norm(x, [WIDTH], *own["norm2"], eps=1e-6)
        wide = nn.GELU()(functional.linear(normed, *own["fc1"]))
        x = x + state[f"{block}.layer_scale2.lambda1"] * functional.linear(wide, *own["fc2"])
    return functional.layer_norm(x, [WIDTH], eps=1e-6)[0, 1:].unflatten(0, grid).numpy()


def test_tokens_match(tmp_path, monkeypatch):
    state, image = small_weights(tmp_path, monkeypatch), scene(0, 0)[0][:48, :112]
    transformer = load_backbone("dinov2_small", tmp_path / "weights").transformer
    expected = reference(state, image)
    assert lowers(transformer.tokens, image).out_avals[0].shape == expected.shape
    np.testing.assert_allclose(jax.jit(transformer.tokens)(image), expected, atol=0.05)
    monkeypatch.setattr(
        layers, "product", lambda a, b, *_: jax.numpy.matmul(a, b, precision="highest")
    )
    exact = jax.jit(lambda image: transformer.tokens(image))(image)
    np.testing.assert_allclose(exact, expected, atol=1e-4)


def test_products_agree_with_and_without_instructions_for_bfloat16(monkeypatch):
    first, second = np.random.default_rng(0).standard_normal((2, 32, 32), np.float32)
    expected = torch.matmul(*(torch.tensor(own).bfloat16().float() for own in (first, second)))
    assert np.abs(first @ second - expected.numpy()).max() > 0.01
    for native in (True, False):
        monkeypatch.setattr(layers, "multiplies_bfloat16", partial(bool, native))
        product = jax.jit(partial(layers.product))(first, second)
        np.testing.assert_allclose(product, expected, atol=1e-5)


def test_the_accurate_recipe_trains_and_its_model_needs_no_other_file(tmp_path, monkeypatch):
    small_weights(tmp_path, monkeypatch)
    model = train_model(with_recipe(fused_config(tmp_path), "accurate"), ["data.scenes=8"])
    (tmp_path / "weights").unlink()
    loaded, (image, labels) = Segmenter.load(tmp_path / "run"), scene(1, 0)
    assert (loaded.scorer.encoder.backbone.name, loaded.scorer.views) == ("dinov2_small", 2)
    np.testing.assert_array_equal(loaded.predict(image), model.predict(image))
    assert np.mean(loaded.predict(image) == labels) > 0.8
