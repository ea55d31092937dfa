"""One module for each `data.format`, all with the interface `Format`."""

from pathlib import Path
from typing import Protocol

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.formats import (
    coco,
    cvat,
    demo,
    folder,
    geo,
    labelme,
    labelstudio,
    siftflow,
    voc,
    yolo,
)


class Format(Protocol):
    def load(self, settings: DataSettings, cache: Path) -> Dataset:
        """The examples of the splits that the settings have."""

    def recognise(self, inventory: Inventory) -> Proposal | None:
        """The settings for a folder, if it is in this format."""


# In the order in which they are recognised: exports with shapes may hold rendered masks too.
FORMATS: dict[str, Format] = {
    "siftflow": siftflow,
    "voc": voc,
    "coco": coco,
    "cvat": cvat,
    "labelstudio": labelstudio,
    "labelme": labelme,
    "yolo": yolo,
    "folder": folder,
    "geo": geo,
    "demo": demo,
}
