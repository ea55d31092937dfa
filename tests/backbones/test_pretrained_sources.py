"""Finding a DINOv2 by its folder or repository. tests/pytorch compares its tokens."""

import json
from pathlib import Path

import numpy as np
import pytest

from jcseg_jax import InputError, Segmenter, load_backbone
from jcseg_jax.backbones.pretrained import find_pretrained
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import scene
from tests.helpers import ROOT, save

CONFIG = {"model_type": "dinov2", "hidden_size": 48, "num_attention_heads": 4}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("models/dino", "{}/models/dino"),
        ("models\\dino", "{}/models/dino"),
        ("./vgg16", "{}/vgg16"),
        ("./missing", "{}/missing"),
        ("efficientnet_lite0", "efficientnet_lite0"),
        ("facebook/dinov2-base", "facebook/dinov2-base"),
    ],
)
def test_a_folder_is_relative_to_the_config_and_takes_no_name_of_ours(tmp_path, typed, meant):
    for folder in ("models/dino", "vgg16", "efficientnet_lite0"):
        (tmp_path / folder).mkdir(parents=True)
    text = f"output: run\ndata: {{format: demo}}\nfeatures:\n  backbone: {typed}"
    found = load_config(save(tmp_path / "config.yaml", text)).features.backbone
    assert Path(found) == Path(meant.format(tmp_path))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (None, "has no config.json"),
        ({"model_type": "vit"}, "is no DINOv2.*as a function"),
        (CONFIG | {"hidden_act": "relu"}, "hidden_act: cannot be 'relu'"),
        (CONFIG | {"num_attention_heads": 5}, "no multiple"),
        (CONFIG, "found no model.safetensors or pytorch_model.bin"),
    ],
)
def test_another_folder_is_refused_with_the_cause(tmp_path, config, cause):
    if config:
        save(tmp_path / "config.json", json.dumps(config))
    source = find_pretrained(str(tmp_path), None)
    with pytest.raises(InputError, match=cause):
        source.architecture(), source.fetch()


def test_a_repository_is_found_in_the_hubs_cache_at_its_revision(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    for branch, commit, width in (("main", "a" * 40, 48), ("old", "b" * 40, 24)):
        folder = tmp_path / "models--lab--dino/snapshots" / commit
        save(folder / "config.json", json.dumps(CONFIG | {"hidden_size": width}))
        save(folder / "pytorch_model.bin", b"")
        save(tmp_path / "models--lab--dino/refs" / branch, commit)
    assert find_pretrained("lab/dino", None).architecture().hidden_size == 48
    source = find_pretrained("lab/dino", "old")
    assert (source.architecture().hidden_size, source.fetch().parent) == (24, folder)
    with pytest.raises(InputError, match="lab/other is no folder, and could not be downloaded"):
        load_backbone("lab/other")
    with pytest.raises(InputError, match="missing is no folder"):
        load_backbone(tmp_path / "missing")


def test_a_saved_model_needs_its_folder_no_more():
    folder = ROOT / "tests/saved/dinov2_9"
    labels = Segmenter.load(folder).predict(scene(0, 0)[0])
    assert np.mean(labels == np.load(folder / "labels.npz")["labels"]) > 0.99
