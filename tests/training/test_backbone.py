import sys

import pytest

from jcseg_jax import InputError
from jcseg_jax.backbones.efficientnet import EfficientNetLite
from jcseg_jax.config.files import load_config
from jcseg_jax.training.pipeline import backbone_for
from jcseg_jax.training.run import start_run
from tests.helpers import fused_config, with_recipe


def test_only_the_accurate_recipe_does_without_the_hub(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with start_run(load_config(with_recipe(fused_config(tmp_path), "accurate"))) as run:
        backbone = backbone_for(run)
    assert (type(backbone), backbone.name) == (EfficientNetLite, "efficientnet_lite2")
    assert "less accurate" in caplog.text
    named = load_config(fused_config(tmp_path), ["features.backbone=dinov2_small"])
    with start_run(named) as run, pytest.raises(InputError, match="pip install huggingface-hub"):
        backbone_for(run)
