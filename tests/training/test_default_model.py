"""The default's choices: of its backbone, of its regions, and of what it takes for scenes."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
from PIL import Image

from jcseg_jax import InputError, Segmenter, Session, fit, load_backbone, train_model
from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.training.run import backbone_for
from tests.helpers import BACKBONE, SMALL_FEATURES, cache_entries, metrics_of, save, write_scenes

PAIR = "dinov2_small_resnet18"
OFFLINE = "(?s)Could not download.*features.weights.*resnet18.*dinov2-small"


def config_with(folder, *overrides):
    return load_config({"output": folder / "run", "cache": folder, "data": {}}, overrides)


@pytest.mark.parametrize(
    ("overrides", "backbone", "model"),
    [
        ([], PAIR, "pixels"),
        (["supervision=weak"], PAIR, "pixels"),
        (["model=fused"], PAIR, "fused"),
        (["pixels.region_weight=2"], PAIR, "fused"),
        (["features.weights={folder}"], PAIR, "pixels"),
        (["recipe=fast"], "efficientnet_lite0", "pixels"),
        (["recipe=accurate"], "dinov2_small", "fused"),
        (["features.backbone=dinov2_base"], "dinov2_base", "pixels"),
        # These keep the backbone that they were written for.
        (["model=regions"], "efficientnet_lite0", "regions"),
        (["features.weights={folder}/own.pth"], "efficientnet_lite0", "pixels"),
        (["finetune.steps=5"], "efficientnet_lite0", "pixels"),
        (["recipe=accurate", "model=regions"], "efficientnet_lite0", "regions"),
        (["recipe=accurate", "finetune.steps=5"], "dinov2_small", "fused"),
    ],
)
def test_each_config_gets_its_backbone_and_model(
    default_from_hub, tmp_path, overrides, backbone, model
):
    config = config_with(tmp_path, *(one.format(folder=tmp_path) for one in overrides))
    assert (config.resolved_recipe.backbone, config.kind) == (backbone, model)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("recipe=default", OFFLINE),
        ("recipe=accurate", "(?s)Could not download.*features.weights.*lite0.*dinov2-small"),
        ("recipe=fast", "(?s)Could not download.*features.weights.*lite0"),
        (f"features.backbone={PAIR}", "(?s)Could not download.*resnet18.*dinov2-small"),
        ("features.weights={folder}", "does not hold the published"),
    ],
)
def test_no_backbone_has_a_stand_in(default_from_hub, tmp_path, monkeypatch, override, cause):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    config = config_with(tmp_path, override.format(folder=tmp_path))
    with pytest.raises(InputError, match=cause):
        backbone_for(config)


def test_without_the_hub_every_way_to_learn_stops(default_from_hub, tmp_path):
    image, labels = scene(0, 0)
    with pytest.raises(InputError, match=OFFLINE):
        train_model({"output": tmp_path / "run", "data": {"format": "demo", "scenes": 2}})
    with pytest.raises(InputError, match=OFFLINE):
        fit(image, labels)
    with pytest.raises(InputError, match=OFFLINE):
        session = Session(image, CLASSES)
        session.set_strokes(0, labels)
        session.labels(0)


def test_a_backbone_without_a_name_is_lite0():
    assert load_backbone().name == "efficientnet_lite0"


@pytest.mark.slow
def test_the_default_from_the_hub_to_an_exported_file(default_from_hub, tmp_path, hub):
    run, data = tmp_path / "run", write_scenes(tmp_path, train=8, test=1)
    config = {"output": run, "cache": tmp_path / "cache", "data": data, "pixels": {"steps": 100}}
    path = save(tmp_path / "jcseg.yaml", json.dumps(config, default=str))
    subprocess.run(
        [sys.executable, "-m", "jcseg_jax", "train", "--config", path], env=hub, check=True
    )
    assert json.loads((run / "model/manifest.json").read_text())["backbone"] == PAIR

    # From here on, the hub is offline.
    assert main(["predict", str(run), str(tmp_path / "test"), "--out", str(tmp_path / "out")]) == 0
    assert main(["export", str(run), "--out", str(tmp_path / "model.onnx")]) == 0
    image, truth = scene(1, 0)
    labels = np.asarray(Image.open(tmp_path / "out/000.png"))
    assert np.mean(labels == truth) == pytest.approx(
        metrics_of(run)["joint"]["pixel_accuracy"], abs=1e-3
    )
    assert np.mean(labels == truth) > 0.85
    [exported] = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        ["labels"], {"image": image}
    )
    assert np.mean(exported == labels) > 0.99

    copies = hub.get("HF_HUB_CACHE") or hub.get("HUGGINGFACE_HUB_CACHE") or f"{hub['HF_HOME']}/hub"
    pair = backbone_for(config_with(tmp_path, f"features.weights={copies}"))
    np.testing.assert_equal(pair.arrays(), Segmenter.load(run).scorer.encoder.backbone.arrays())


def halves(root, count):
    """Red and blue, parted at any height. Returns the `data` section."""
    random = np.random.default_rng(0)
    for index in range(count):
        labels = (np.indices((64, 64))[index % 2] > random.integers(16, 48)) ^ (index % 4 > 1)
        image = np.array([(180, 60, 60), (60, 60, 180)])[labels * 1] + random.normal(
            0, 9, (64, 64, 3)
        )
        save(root / "images" / f"{index:03}.png", image.astype(np.uint8))
        save(root / "masks" / f"{index:03}.png", labels.astype(np.uint8))
    train = {"images": "images", "labels": "masks"}
    return {"root": root, "classes": ["red", "blue"], "train": train, "holdout": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "steps", "found", "kept"),
    [(None, 1, False, False), ("fused", 150, True, False), ("fused", 1, True, True)],
)
def test_regions_are_found_if_asked_for_and_kept_if_they_help(tmp_path, model, steps, found, kept):
    places = {"output": tmp_path / "run", "cache": tmp_path / "cache", "data": halves(tmp_path, 40)}
    train_model(places | {"model": model, "features": SMALL_FEATURES, "pixels": {"steps": steps}})
    manifest = json.loads((tmp_path / "run/model/manifest.json").read_text())
    assert bool(manifest["pixels"]["region_weight"]) == kept
    assert bool(cache_entries(tmp_path / "cache", "regions")) == found


def cell(seed, side=96, cells=1):
    """A field with a bright disc in the middle of each square."""
    inside = np.hypot(*(np.indices((side, side)) - side / 2)) < 20 + seed % 5
    labels = np.tile(inside, (cells, cells)).astype(np.int16)
    noise = np.random.default_rng(seed).normal(70, 12, (*labels.shape, 3))
    return (noise + 100 * labels[..., None]).clip(0, 255).astype(np.uint8), labels


@pytest.mark.slow
def test_a_larger_field_of_the_cells_in_the_crops_is_not_shrunk(tmp_path, caplog):
    images, masks = map(list, zip(*map(cell, range(12)), strict=True))
    settings = {"features": {"backbone": BACKBONE, "zoom": 1}, "pixels": {"steps": 120}}
    model = fit(images, masks, model="pixels", cache=tmp_path, **settings)
    image, truth = cell(99, cells=6)
    found = model.predict(image) > 0
    assert (found & truth).sum() / (found | truth).sum() > 0.85
    assert "resized" not in caplog.text


@pytest.mark.parametrize(
    ("side", "words"), [(160, None), (512, "4.0 times larger"), (32, "smaller")]
)
def test_an_image_far_from_the_training_size_is_marked(fused, caplog, side, words):
    model = Segmenter.load(fused[1])
    image = Image.fromarray(scene(1, 0)[0]).resize((side, side))
    model.predict(image)
    assert words in caplog.text if words else "across" not in caplog.text
