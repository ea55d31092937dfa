"""Formats in which one file holds the shapes of all of a split's images."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.files import IMAGE_TYPES
from jcseg_jax.data.pairing.selection import (
    find_image,
    image_index,
    list_files,
    new_split,
    recording,
    select,
)
from jcseg_jax.data.shapes.drawing import Drawing, Painter
from jcseg_jax.data.shapes.renaming import UPLOAD_MARK, RenamedImages
from jcseg_jax.errors import InputError


@dataclass
class Catalogue:
    classes: list[str]  # those that the file declares
    drawings: dict[str, Drawing]  # by the image's name
    notes: list[str] = field(default_factory=list)
    has_background: bool = True
    files: list[Path] = field(default_factory=list)  # further ones that it reads
    subsets: set[str] = field(default_factory=set)  # if each name starts with one, as its folder

    def add(self, path: Path, name: str, drawing: Drawing) -> None:
        if self.drawings.setdefault(name, drawing) is not drawing:
            raise InputError(f"{path}: has two images named '{name}'. Rename one.")


Parser = Callable[[Path, str | None], Catalogue]


def load_catalogues(settings: DataSettings, parse: Parser) -> Dataset:
    splits = settings.splits()
    if not splits:
        raise InputError("data.train: is missing. Add it, or let `jcseg init` write the config.")
    paths = dict.fromkeys(split.labels for split in splits.values() if split.labels)
    files = {path: parse(settings.folder / path, settings.encoding) for path in paths}
    painter = Painter(
        settings,
        [name for file in files.values() for name in file.classes],
        (drawing for file in files.values() for drawing in file.drawings.values()),
        any(file.has_background for file in files.values()) or not files,
    )
    dataset = painter.dataset
    for file in files.values():
        dataset.notes += file.notes
        dataset.accounted.update(file.files)
    for name, split in splits.items():
        with new_split(dataset, name) as examples:
            examples += _examples(
                painter, settings, name, split, files[split.labels] if split.labels else None
            )
    return dataset


def original_name(name: str) -> str:
    path = PurePosixPath(name.replace("\\", "/"))
    return str(path.parent / UPLOAD_MARK.sub("", path.name))


def _examples(
    painter: Painter,
    settings: DataSettings,
    name: str,
    split: SplitSettings,
    file: Catalogue | None,
) -> list[Example]:
    dataset, folder = painter.dataset, settings.folder / split.images
    images = list_files(dataset, folder, IMAGE_TYPES)
    if file is None:
        return select(dataset, settings, name, split, images).examples
    owned = set(file.files)
    images = [path for path in images if path not in owned]
    drawings = _by_image(dataset, split, file, folder, images)
    # Splits often share one folder of images, and the file says which are whose.
    images = images if split.list or split.tags else sorted(drawings)
    selection, examples = select(dataset, settings, name, split, images), []
    for example in selection.examples:
        if drawing := drawings.get(Path(example.source)):
            examples.append(replace(example, read_labels=partial(painter.paint, drawing)))
        elif selection.mixed:
            examples += selection.labelled(dataset, [(example, None)])
        else:
            dataset.findings.add(f"Left out, as {split.labels} does not have them", example.source)
    return examples


def _by_image(
    dataset: Dataset, split: SplitSettings, file: Catalogue, folder: Path, images: list[Path]
) -> dict[Path, Drawing]:
    index, renamed = image_index(folder, images), RenamedImages(folder, images)
    subset = split.images.name if split.images.name in file.subsets else None
    drawings: dict[Path, Drawing] = {}
    for name, drawing in file.drawings.items():
        if subset and not name.startswith(f"{subset}/"):
            continue
        with recording(dataset, f"{split.labels}: "):
            path = index.find(name) or renamed.find(name)
            if path is None and split.list:
                continue
            path = path or find_image(index, name)
            if drawings.setdefault(path, drawing) is not drawing:
                raise InputError(f"'{name}' and another entry both mean {path}. Remove one.")
    return drawings
