"""Folders of images with masks or tags."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import classes_and_reader
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import (
    MASK_TYPES,
)
from jcseg_jax.data.masks import MaskReader
from jcseg_jax.data.pairing import LabelFinder, add_split, index_labels
from jcseg_jax.data.tables import read_tags
from jcseg_jax.errors import InputError


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits = settings.splits()
    tags = [settings.folder / split.tags for split in splits.values() if split.tags]
    if settings.classes or any(split.labels for split in splits.values()):
        classes, masks = classes_and_reader(settings)
    else:
        rows = [row for path in tags for row in read_tags(path, settings.encoding)]
        spellings = {tag.casefold(): tag for row in reversed(rows) for tag in row.tags}
        classes, masks = classes_and_reader(settings, sorted(spellings.values()))
    if not classes:
        raise InputError("data.classes: is missing. List the classes, as in [sky, road].")
    return pair_masks(settings, splits, classes, masks)


def pair_masks(
    settings: DataSettings, splits: dict[str, SplitSettings], classes: list[str], masks: MaskReader
) -> Dataset:
    def finder(split: SplitSettings) -> LabelFinder | None:
        if split.labels is None:
            return None
        index = index_labels(settings.folder / split.labels, settings.label_suffix, MASK_TYPES)
        return LabelFinder(index, masks.read)

    dataset = Dataset(classes, {})
    for name, split in splits.items():
        add_split(dataset, name, settings, split, finder)
    return dataset
