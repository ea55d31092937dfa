"""Folders of images with masks or tags, and PASCAL VOC, which is one such layout."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import classes_and_reader
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import (
    MASK_TYPES,
)
from jcseg_jax.data.pairing import LabelFinder, add_split, index_labels
from jcseg_jax.data.tables import read_tags
from jcseg_jax.errors import InputError

_VOC_CLASSES = (  # noqa: SIM905
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
).split()
_VOC_VOID = (255, (224, 224, 192))


def load_folder(settings: DataSettings) -> Dataset:
    is_voc = settings.format == "voc"
    splits = _voc_splits(settings) if is_voc else settings.splits()
    tags = [settings.folder / split.tags for split in splits.values() if split.tags]
    if is_voc:
        classes, masks = classes_and_reader(settings, _VOC_CLASSES, _VOC_VOID)
    elif settings.classes or any(split.labels for split in splits.values()):
        classes, masks = classes_and_reader(settings)
    else:
        rows = [row for path in tags for row in read_tags(path, settings.encoding)]
        spellings = {tag.casefold(): tag for row in reversed(rows) for tag in row.tags}
        classes, masks = classes_and_reader(settings, sorted(spellings.values()))
    if not classes:
        raise InputError("data.classes: is missing. List the classes, as in [sky, road].")

    def finder(split: SplitSettings) -> LabelFinder | None:
        if split.labels is None:
            return None
        index = index_labels(settings.folder / split.labels, settings.label_suffix, MASK_TYPES)
        return LabelFinder(index, masks.read)

    dataset = Dataset(classes, {})
    for name, split in splits.items():
        add_split(dataset, name, settings, split, finder)
    return dataset


def _voc_splits(settings: DataSettings) -> dict[str, SplitSettings]:
    lists = Path("ImageSets", "Segmentation")
    splits = {}
    for name, stems in (("train", ("train", "default")), ("test", ("val",))):
        given = getattr(settings, name)
        found = [lists / f"{stem}.txt" for stem in stems]
        found = [path for path in found if (settings.folder / path).exists()]
        if given or found or name == "train":
            usual = {"images": "JPEGImages", "labels": "SegmentationClass"}
            chosen = given.model_dump(exclude_unset=True) if given else {}
            splits[name] = SplitSettings.model_validate(
                usual | {"list": found[0] if found else None} | chosen
            )
    return splits
