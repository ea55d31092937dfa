"""PASCAL VOC, and the exports of CVAT and LabelMe in its layout."""

from collections import defaultdict
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings, SplitSettings
from jcseg_jax.data.classes import class_key, match_names
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.mask_values import take_census
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.files import MASK_TYPES, find_files
from jcseg_jax.data.formats.folder import pair_masks
from jcseg_jax.data.masks.legend import class_file_of
from jcseg_jax.errors import abridged

VOC_CLASSES = (  # noqa: SIM905
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
).split()
_VOID = (255, (224, 224, 192))
_FOLDERS = {"images": "JPEGImages", "labels": "SegmentationClass"}
_SAMPLED_MASKS = 64
_LISTS = Path("ImageSets", "Segmentation")
# In order of preference: VOC's own test list has no masks.
_LIST_NAMES = {
    "train": ("train", "training", "default"),
    "test": ("val", "validation", "valid", "test", "testing"),
}


def load(settings: DataSettings, cache: Path) -> Dataset:
    lists = _lists(settings.folder)
    splits = _splits(settings, lists)
    notes: list[str] = []
    if _lists_some_of_vocs(settings, splits):
        settings = _with_vocs_values(settings, notes)
    dataset = pair_masks(settings, splits, VOC_CLASSES, _VOID)
    dataset.notes += notes
    if not settings.classes and dataset.classes == VOC_CLASSES:
        dataset.notes.append("The classes are PASCAL VOC's 21. For others, set data.classes.")
    if unused := [
        path.name for path in lists.values() if path not in {s.list for s in splits.values()}
    ]:
        dataset.notes.append(
            f"Lists in {settings.folder / _LISTS} that no split uses: {abridged(unused)}. "
            "data.train.list and data.test.list choose others."
        )
    return dataset


def recognise(inventory: Inventory) -> Proposal | None:
    folders = {
        up
        for parent in {path.parent for path in inventory.files}
        for up in (parent, *parent.parents)
    }
    roots = sorted(
        own for own in folders if all(own / name in folders for name in _FOLDERS.values())
    )
    if not roots:
        return None
    guesses = [f"{roots[0]} is used, and {other} is not." for other in roots[1:]]
    return Proposal({"root": roots[0]} if roots[0].parts else {}, guesses)


def _lists_some_of_vocs(settings: DataSettings, splits: dict[str, SplitSettings]) -> bool:
    """[background, person] may also mean 0 and 1, so a sample of the masks decides."""
    listed, folder = settings.classes, settings.folder / (splits["train"].labels or "")
    if not isinstance(listed, list) or not set(map(class_key, listed)) < set(VOC_CLASSES):
        return False
    if class_file_of(settings, splits.values()) or not folder.is_dir():
        return False
    files = find_files(folder, MASK_TYPES)
    found = take_census(files[:: max(1, len(files) // _SAMPLED_MASKS)]).pixels
    return any(
        value in found and value not in settings.void
        for value in range(len(listed), len(VOC_CLASSES))
    )


def _with_vocs_values(settings: DataSettings, notes: list[str]) -> DataSettings:
    notes.append("The masks have more values than data.classes, and are read as PASCAL VOC's.")
    values: dict[int, list[Code]] = defaultdict(list)
    for value, index in enumerate(match_names(VOC_CLASSES, settings.classes, notes).values()):
        values[index].append(value)
    classes = {name: values[index] for index, name in enumerate(settings.classes)}
    return settings.model_copy(update={"classes": classes, "void": settings.void + values[VOID]})


def _lists(root: Path) -> dict[str, Path]:
    found = find_files(root / _LISTS, (".txt",)) if (root / _LISTS).is_dir() else []
    return {path.stem.casefold(): path.relative_to(root) for path in found}


def _splits(settings: DataSettings, lists: dict[str, Path]) -> dict[str, SplitSettings]:
    found = {
        name: next((lists[stem] for stem in stems if stem in lists), None)
        for name, stems in _LIST_NAMES.items()
    }
    # A lone subset is all the data, whatever it is called.
    if len(lists) == 1 and not (found["train"] or settings.splits()):
        found = {"train": next(iter(lists.values()))}
    splits = {}
    for name, path in found.items():
        given = getattr(settings, name)
        if given or path or name == "train":
            chosen = given.model_dump(exclude_unset=True) if given else {}
            splits[name] = SplitSettings.model_validate(_FOLDERS | {"list": path} | chosen)
    return splits
