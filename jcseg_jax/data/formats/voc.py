"""PASCAL VOC: a folder data set with fixed names."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.formats.folder import pair_masks

_VOC_CLASSES = (  # noqa: SIM905
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
).split()
_VOC_VOID = (255, (224, 224, 192))


def load(settings: DataSettings, cache: Path) -> Dataset:
    return pair_masks(settings, _voc_splits(settings), _VOC_CLASSES, _VOC_VOID)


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
