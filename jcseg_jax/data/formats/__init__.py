"""One module for each `data.format`, all with the interface `Format`."""

from pathlib import Path
from typing import Protocol

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.formats import coco, demo, folder, labelme, siftflow, voc


class Format(Protocol):
    def load(self, settings: DataSettings, cache: Path) -> Dataset:
        """The examples of the splits that the settings have."""


FORMATS: dict[str, Format] = {
    "siftflow": siftflow,
    "voc": voc,
    "coco": coco,
    "labelme": labelme,
    "folder": folder,
    "demo": demo,
}
