"""Folders of images with masks or tags."""

from collections.abc import Sequence
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import MASK_TYPES
from jcseg_jax.data.masks.legend import find_legend
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.pairing import LabelFinder, add_split, index_labels
from jcseg_jax.data.tables import read_tags
from jcseg_jax.errors import InputError


def load(settings: DataSettings, cache: Path) -> Dataset:
    splits, tags = settings.splits(), []
    if not settings.classes and not any(split.labels for split in splits.values()):
        tables = [settings.folder / split.tags for split in splits.values() if split.tags]
        rows = [row for path in tables for row in read_tags(path, settings.encoding)]
        tags = sorted({tag.casefold(): tag for row in reversed(rows) for tag in row.tags}.values())
    return pair_masks(settings, splits, tags)


def pair_masks(
    settings: DataSettings,
    splits: dict[str, SplitSettings],
    usual_classes: Sequence[str],
    usual_void: Sequence[Code] = (),
) -> Dataset:
    notes: list[str] = []
    legend = find_legend(settings, splits.values(), notes, usual_classes, usual_void)
    if not legend.classes:
        raise InputError("data.classes: is missing. List the classes, as in [sky, road].")
    dataset = Dataset(legend.classes, {}, notes=notes)
    masks = MaskReader(legend, dataset.findings.add, settings.snap_masks)
    dataset.reviews.append(masks.review)

    def finder(split: SplitSettings) -> LabelFinder | None:
        if split.labels is None:
            return None
        index = index_labels(settings.folder / split.labels, settings.label_suffix, MASK_TYPES)
        return LabelFinder(index, masks.read)

    for name, split in splits.items():
        add_split(dataset, name, settings, split, finder)
    return dataset
