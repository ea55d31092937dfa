"""The generated scenes as a data set."""

import functools
from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.demo import CLASSES, THIN_CLASSES, scene


def load(settings: DataSettings, cache: Path) -> Dataset:
    def example(split: int, index: int) -> Example:
        name = f"scene_{split}_{index:03}.png"
        draw = functools.cache(lambda: scene(split, index, settings.thin_things))
        return Example(name, name, lambda: draw()[0], lambda _: draw()[1])

    sizes = {"train": settings.scenes, "test": max(2, settings.scenes // 3)}
    splits = {
        name: [example(split, index) for index in range(size)]
        for split, (name, size) in enumerate(sizes.items())
    }
    classes = CLASSES + THIN_CLASSES if settings.thin_things else CLASSES
    return Dataset(list(classes), splits, notes=["The demo's scenes are generated."])
