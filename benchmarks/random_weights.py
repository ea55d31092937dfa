"""Networks with random weights, for checks and timings that need no download."""

import json
import tempfile
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np

from jcseg_jax import Segmenter, train_model
from jcseg_jax.backbones.layers import Network
from jcseg_jax.backbones.registry import empty_backbone

AnyNetwork = TypeVar("AnyNetwork", bound=Network)


def randomised(network: AnyNetwork, gain: float = 1.0) -> AnyNetwork:
    """Itself. A layer's outputs are about `gain` times as large as its inputs."""
    random = np.random.default_rng(0)

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        noise = (random.random(shape, np.float32) - 0.5) * 12**0.5
        if len(shape) == 1:  # a bias, or a norm's gains
            return noise / 50 + name.endswith("kernel")
        return noise * float(gain / np.prod(shape[:-1]) ** 0.5)

    network.restore({name: draw(name, array.shape) for name, array in network.arrays().items()})
    return network


def train_on_demo(scenes: int, **settings: Any) -> tuple[Segmenter, dict[str, float]]:
    """From an empty cache, with a random backbone: the model, and each stage's seconds."""

    def backbone_for(config: Any, *_: object) -> Network:
        return randomised(empty_backbone(config.resolved_recipe.backbone), 0.5)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("jcseg_jax.training.pipeline.backbone_for", backbone_for),
    ):
        places = {"output": Path(folder, "run"), "cache": Path(folder, "cache")}
        model = train_model({"data": {"format": "demo", "scenes": scenes}} | places | settings)
        return model, json.loads((places["output"] / "metrics.json").read_text())["seconds"]
