"""`features.crop`, and the paper's fixed C, through a whole run."""

import json

import numpy as np
import pytest

from jcseg_jax import InputError, Segmenter, load_backbone, train_model
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import scene
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.proposals.forest import Forest
from tests.helpers import BACKBONE, ROOT, SMALL_FEATURES, demo_config


@pytest.mark.slow
def test_a_crop_sees_its_box_alone():
    random = np.random.default_rng(0)
    image, other = random.integers(256, size=(2, 64, 64, 3), dtype=np.uint8)
    other[:, :32] = image[:, :32]
    halves = Forest(np.tile(np.arange(64, dtype=np.int32) // 32, (64, 1)), np.int32([[0, 1]]))
    encoder = RegionEncoder(load_backbone(BACKBONE), 64, crop=32)
    first, second = encoder.describe([image, other], [[halves], [halves]])
    np.testing.assert_allclose(first[0], second[0], atol=1e-4)
    assert np.abs(first[1] - second[1]).max() > 0.01


@pytest.mark.slow
def test_a_model_of_crops_is_tuned_saved_and_loaded(tmp_path, quick_compiling):
    config = demo_config(tmp_path, SMALL_FEATURES | {"crop": 32}, svm={"c": 0.001})
    model = train_model(config, ["data.scenes=8", "finetune.steps=2"])
    scenes = [scene(0, index) for index in range(4)]
    assert np.mean([model.predict(image) == truth for image, truth in scenes]) > 0.8
    image, _ = scenes[0]
    np.testing.assert_array_equal(
        Segmenter.load(tmp_path / "run").predict(image), model.predict(image)
    )
    manifest = json.loads((tmp_path / "run/model/manifest.json").read_text())
    assert manifest["crop"] == 32


@pytest.mark.parametrize("others", [[], ["model=regions", "features.backbone=vgg16"]])
def test_crops_are_refused_where_they_mean_nothing(others):
    with pytest.raises(InputError, match=r"features\.crop needs model=regions"):
        load_config({"output": "o", "data": {"format": "demo"}}, ["features.crop=64", *others])


def test_regularization_still_counts_on_top_of_the_papers_configs():
    config = ROOT / "configs/paper/vgg16_weak.yaml"
    assert load_config(config).svm.fixed_c
    for strength in (10, 100):  # The second is also the default.
        assert load_config(config, [f"svm.regularization={strength}"]).svm.fixed_c is None
