"""Times backbones with and without each hand-written form of a convolution.

python benchmarks/races/fast_paths.py OUTPUT.json

Like `choices.py`, it names modules of the last commit that had them all. Times are CPU seconds.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from jcseg_jax.backbones import layers
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.runtime.compiler import supported

ROUNDS = 7
TILE = 1, 480, 704, 3
PAIR, LITE0 = "dinov2_small_resnet18", "efficientnet_lite0"


def plain_convolution(x: Any, kernel: Any, padding: int) -> Any:
    return layers.convolve(x, kernel, 1, (padding, padding))


def plain_expansion(*arguments: Any) -> Any:
    return import_module("jcseg_jax.backbones.efficientnet")._widened(*arguments)


# The backbone and its input's shape, and a function in it with the plain form that replaces it.
RACES = {
    "winograd_default": (PAIR, TILE, "resnet.convolve_quickly", plain_convolution),
    "winograd_vgg16": ("vgg16", (1, 256, 256, 3), "classic.convolve_quickly", plain_convolution),
    "winograd_alexnet": (
        "alexnet",
        (32, 224, 224, 3),
        "classic.convolve_quickly",
        plain_convolution,
    ),
    "stem": (LITE0, TILE, "efficientnet._stem", layers.convolve_same),
    "expansion": (LITE0, TILE, "efficientnet._widened_sparsely", plain_expansion),
}


def cpu_seconds(function: Callable[[], object]) -> float:
    began = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - began


def race(name: str, shape: tuple[int, ...], target: str, plain: Callable) -> dict[str, Any]:
    random, backbone = np.random.default_rng(0), empty_backbone(name)
    backbone.restore(
        {
            key: (random.random(array.shape, np.float32) - 0.5) / 10
            for key, array in backbone.arrays().items()
        }
    )
    images = random.integers(256, size=shape, dtype=np.uint8)
    weights, structure = jax.tree.flatten(backbone)

    def compiled() -> tuple[float, Callable[[], object]]:
        maps = jax.jit(
            lambda weights, images: jax.tree.unflatten(structure, weights)(images),
            compiler_options=supported(backbone.compiler_options),
        )
        return cpu_seconds(lambda: maps(weights, images)), lambda: maps(weights, images)

    first_fast, fast = compiled()
    with patch(f"jcseg_jax.backbones.{target}", plain):
        first_plain, slow = compiled()
    times = [[cpu_seconds(fast), cpu_seconds(slow)] for _ in range(ROUNDS)]
    return {"first": [first_fast, first_plain], "later": np.median(times, axis=0).tolist()}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({key: race(*RACES[key]) for key in RACES}))
