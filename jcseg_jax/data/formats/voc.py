"""PASCAL VOC, and the exports of CVAT and LabelMe in its layout."""

from pathlib import Path

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import class_key, match_names
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.files import MASK_TYPES, find_files
from jcseg_jax.data.formats.folder import pair_masks
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.legend import class_file_of
from jcseg_jax.data.masks.stored import is_grey, readable
from jcseg_jax.errors import abridged

VOC_CLASSES = (  # noqa: SIM905
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
).split()
VOC_FOLDERS = SplitSettings(images=Path("JPEGImages"), labels=Path("SegmentationClass"))
# In order of preference: VOC's own test list has no masks.
_LIST_NAMES = {
    "train": ("train", "training", "default"),
    "test": ("val", "validation", "valid", "test", "testing"),
}


def load(settings: DataSettings, cache: Path) -> Dataset:
    folder, notes = settings.folder / "ImageSets" / "Segmentation", []
    files = find_files(folder, (".txt",)) if folder.is_dir() else []
    lists = {path.stem.casefold(): path.relative_to(settings.folder) for path in files}
    parts = _parts(settings, lists)
    settings = settings.changed(**parts)
    if _lists_some_of_vocs(settings, parts["train"]):
        notes.append("The masks have more values than data.classes, and are read as PASCAL VOC's.")
        indices = match_names(VOC_CLASSES, settings.classes, notes)
        values = grouped(range(len(VOC_CLASSES)), lambda value: indices[VOC_CLASSES[value]])
        classes = {name: values[index] for index, name in enumerate(settings.classes)}
        void = [*settings.void, *values[VOID]]
        settings = settings.changed(classes=classes, void=void)
    dataset = pair_masks(settings, VOC_CLASSES, (255, (224, 224, 192)))
    if not settings.classes and dataset.classes == VOC_CLASSES:
        notes.append("The classes are PASCAL VOC's 21. For others, set data.classes.")
    used = {part.list for part in parts.values()}
    if unused := abridged(path.name for path in lists.values() if path not in used):
        notes.append(
            f"Lists in {folder} that no split uses: {unused}. data.train.list and data.test.list "
            "choose others."
        )
    dataset.notes += notes
    return dataset


def _parts(settings: DataSettings, lists: dict[str, Path]) -> dict[str, SplitSettings]:
    """VOC's folders and lists, wherever the config names no others."""
    given, parts = settings.splits(), {}
    if len(lists) == 1 and not given:
        lists = {"train": next(iter(lists.values()))}  # A lone subset is all the data.
    for name, stems in _LIST_NAMES.items():
        path = next(filter(None, map(lists.get, stems)), None)
        if name in given or path or name == "train":
            chosen = given.get(name, SplitSettings()).model_dump(exclude_unset=True)
            parts[name] = VOC_FOLDERS.changed(list=path).changed(**chosen)
    return parts


def _lists_some_of_vocs(settings: DataSettings, train: SplitSettings) -> bool:
    """[background, person] may also mean 0 and 1, so a sample of the masks decides."""
    listed, folder = settings.classes, settings.folder / (train.labels or "")
    if not isinstance(listed, list) or not set(map(class_key, listed)) < set(VOC_CLASSES):
        return False
    if class_file_of(settings, settings.splits().values()) or not folder.is_dir():
        return False
    beyond = set(range(len(listed), len(VOC_CLASSES))).difference(settings.void)
    masks = readable(spaced(find_files(folder, MASK_TYPES), 128))
    return any(is_grey(mask.colours) and beyond & set(mask.colours[:, 0]) for mask in masks)
