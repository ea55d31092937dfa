"""Any DINOv2 in a folder against `transformers`, which writes the folder."""

import json

import jax
import numpy as np
import pytest
import torch
import transformers
from torch.nn import functional

from jcseg_jax import InputError, load_backbone
from jcseg_jax.backbones import transformer as layers
from jcseg_jax.backbones.function import FunctionBackbone
from jcseg_jax.backbones.registry import Part
from jcseg_jax.backbones.resnet import ResNet18
from jcseg_jax.data.demo import scene
from jcseg_jax.features.encoder import Encoder
from tests.export.graphs import exported
from tests.helpers import save

TINY = {"hidden_size": 48, "num_hidden_layers": 3, "num_attention_heads": 4, "patch_size": 14}
IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
GREY = {"image_mean": [0.53] * 3, "image_std": [0.26] * 3}
IMAGE = scene(0, 0)[0][:48, :112]


@pytest.fixture(autouse=True)
def without_resnet(monkeypatch):
    """The offline hub does not have its weights."""
    from jcseg_jax.backbones import registry

    def fill(backbone, *rest, original=registry.fill):
        return backbone if isinstance(backbone, ResNet18) else original(backbone, *rest)

    monkeypatch.setattr(registry, "fill", fill)
    monkeypatch.setattr(
        Part, "fetch", lambda part, _: part.build is ResNet18 or part.source.fetch()
    )


def saved(folder, kind="Dinov2Model", dtype=torch.float32, **settings):
    torch.manual_seed(0)
    kind = getattr(transformers, kind)
    model = kind(kind.config_class(**TINY | {"image_size": 70} | settings)).eval()
    for weight in model.requires_grad_(False).parameters():
        weight += torch.randn_like(weight) / (
            3 if weight.ndim in (1, 3) else weight[0].numel() ** 0.5
        )
    model.to(dtype).save_pretrained(folder)
    return model.float().base_model


def their_tokens(model, colours):
    """Of the first and the last layer, on an image that has as many patches as ours."""
    mean, spread = torch.tensor(list(colours.values()))
    x, patch = (
        ((torch.tensor(IMAGE) / 255 - mean) / spread).permute(2, 0, 1),
        model.config.patch_size,
    )
    x = functional.avg_pool2d(functional.interpolate(x[None], scale_factor=patch), 16)
    states = model(x, output_hidden_states=True).hidden_states
    kept = [functional.layer_norm(states[n], [48], eps=model.config.layer_norm_eps) for n in (1, 3)]
    return torch.cat(kept, dim=2)[0, -3 * 7 :].unflatten(0, (3, 7)).numpy()


@pytest.mark.parametrize(
    ("kind", "settings", "colours"),
    [
        ("Dinov2Model", {"mlp_ratio": 2, "qkv_bias": False, "layer_norm_eps": 0.1}, GREY),
        ("Dinov2WithRegistersModel", {"use_swiglu_ffn": True, "num_register_tokens": 3}, None),
        ("Dinov2ForImageClassification", {"patch_size": 16, "dtype": torch.bfloat16}, IMAGENET),
        ("Dinov2WithRegistersForImageClassification", {"dtype": torch.float16}, None),
    ],
)
def test_tokens_match(tmp_path, monkeypatch, kind, settings, colours):
    model = saved(tmp_path, kind, **settings)
    if colours:
        save(tmp_path / "preprocessor_config.json", json.dumps(colours))
    monkeypatch.setattr(layers, "product", lambda a, b, *_: a @ b)
    found = jax.jit(load_backbone(tmp_path).transformer.tokens)(IMAGE)
    np.testing.assert_allclose(found, their_tokens(model, colours or IMAGENET), atol=2e-4)


def test_registers_and_swiglu_are_exported(tmp_path):
    saved(tmp_path, "Dinov2WithRegistersModel", use_swiglu_ffn=True)
    tokens = load_backbone(tmp_path).transformer.tokens
    found = exported(tokens, [IMAGE[:32, :32]], [IMAGE])[1]
    np.testing.assert_allclose(found, jax.jit(tokens)(IMAGE).ravel(), atol=0.1)


def test_the_cache_goes_by_a_folders_weights_and_settings_and_not_by_its_name(tmp_path):
    def key(name, **settings):
        saved(tmp_path / name, **settings)
        return Encoder(load_backbone(tmp_path / name)).key

    first = key("a")
    assert key("b") == first != key("a", dtype=torch.float16)
    assert key("a", num_attention_heads=2) != first  # The weights are the same.
    save(tmp_path / "b/preprocessor_config.json", json.dumps(GREY))
    assert key("b") != first


def test_weights_that_contradict_the_config_are_refused(tmp_path):
    saved(tmp_path, "Dinov2WithRegistersModel")
    config = json.loads((path := tmp_path / "config.json").read_text())
    for change in (
        {"num_hidden_layers": 2},
        {"num_register_tokens": 0},
        {"num_register_tokens": 2},
    ):
        save(path, json.dumps(config | change))
        with pytest.raises(InputError, match="does not hold"):
            load_backbone(tmp_path)


def test_a_function_may_be_written_in_pytorch():
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 5, 8, 8), torch.nn.Dropout())

    def features(images):
        return network(torch.from_numpy(images).permute(0, 3, 1, 2) / 255).permute(0, 2, 3, 1)

    with pytest.raises(InputError, match=r"other features each time.*eval"):
        FunctionBackbone.of(features, "function")
    network.eval()
    (maps,) = Encoder(FunctionBackbone.of(features, "function")).encode([scene(0, 0)[0]])
    assert maps.channels == [3, 3, 5, 5, 5]
