"""SIFT Flow: the official folder or zip, or the mirror's Octave text."""

from functools import partial
from pathlib import Path, PurePosixPath

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.files import IMAGE_TYPES, FileIndex, find_files
from jcseg_jax.data.images import read_image
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.matlab import read_matlab
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.pairing.selection import list_files
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.siftflow import find_root
from jcseg_jax.data.tables import read_names
from jcseg_jax.errors import InputError

_TEST_LIST = "TestSet1.txt"


def load(settings: DataSettings, cache: Path) -> Dataset:
    root = find_root(settings.folder, cache)
    label_files = find_files(root / "SemanticLabels", (".mat",))
    name_files = [path for path in label_files if path.name == "classes.mat"] + label_files
    classes = read_matlab(name_files[0])[1] if name_files else []
    if not classes:
        raise InputError(f"{root / 'SemanticLabels'}: holds no class names. Download it again.")
    meanings: dict[Code, int] = {index + 1: index for index in range(len(classes))}
    dataset = Dataset(classes, {"train": [], "test": []})
    masks = MaskReader(Legend(classes, meanings | {0: VOID}, []), dataset.findings.add)
    labels = FileIndex((path.name, path) for path in label_files)
    test = {
        PurePosixPath(name.replace("\\", "/")).stem
        for _, name in read_names(root / _TEST_LIST, settings.encoding)
    }

    images = list_files(dataset, root / "Images", IMAGE_TYPES)
    dataset.searched.add(root / "SemanticLabels")
    dataset.accounted.update([*images, name_files[0]])
    for path in images:
        mask = labels.find(path.name)
        if mask is None:
            dataset.problems.append(f"{path}: has no file in SemanticLabels. Download it again.")
            continue
        dataset.accounted.add(mask)
        example = Example(
            path.name,
            str(path),
            partial(read_image, path),
            partial(masks.read, mask),
            file=PictureFile(path),
            mask_style=partial(style_of, masks.legend, []),
        )
        dataset.splits["test" if path.stem in test else "train"].append(example)
    for stem in sorted(test - {path.stem for path in images}):
        dataset.problems.append(
            f"{root / _TEST_LIST}: there is no image '{stem}'. Download it again."
        )
    return dataset


def recognise(inventory: Inventory) -> Proposal | None:
    lists = [path for path in inventory.files if path.name == _TEST_LIST and len(path.parts) <= 2]
    is_whole = any((inventory.root / path.parent / "SemanticLabels").is_dir() for path in lists)
    return Proposal() if is_whole else None
