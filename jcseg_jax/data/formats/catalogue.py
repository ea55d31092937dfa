"""What the formats share in which one file holds the shapes of many images."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.pairing.matching import image_finder
from jcseg_jax.data.pairing.selection import SplitReader, no_image, recording
from jcseg_jax.data.shapes.drawing import Drawing, DrawnExamples, load_drawings
from jcseg_jax.errors import InputError


@dataclass
class Catalogue:
    classes: list[str] = field(default_factory=list)  # those that the file declares
    drawings: dict[str, Drawing] = field(default_factory=dict)  # by the image's name
    notes: list[str] = field(default_factory=list)
    has_background: bool = True
    files: set[Path] = field(default_factory=set)  # further ones that it reads
    subsets: set[str] = field(default_factory=set)  # if each name starts with one, as its folder


Parser = Callable[[Path, str | None], Catalogue]


def load_catalogues(parse: Parser, settings: DataSettings, cache: Path) -> Dataset:
    paths = dict.fromkeys(part.labels for _, part in settings.parts() if part.labels)
    files = {path: parse(settings.folder / path, settings.encoding) for path in paths}
    dataset = load_drawings(
        settings,
        [drawing for file in files.values() for drawing in file.drawings.values()],
        partial(_pair, files),
        [name for file in files.values() for name in file.classes],
        any(file.has_background for file in files.values()) or not files,
    )
    for file in files.values():
        dataset.notes += file.notes
        dataset.accounted |= file.files
    return dataset


def _pair(files: dict[Path, Catalogue], split: SplitReader) -> DrawnExamples:
    part = split.part
    file = files[part.labels] if part.labels else Catalogue()
    images = [path for path in find_files(split.images, IMAGE_TYPES) if path not in file.files]
    find, drawings = image_finder(split.images, images), dict[Path, Drawing]()
    subset = f"{part.images.name}/" if part.images.name in file.subsets else ""
    for name, drawing in file.drawings.items():
        with recording(split.dataset, f"{part.labels}: "):
            # With a list, the file may name images that are not there.
            if not name.startswith(subset) or (not (path := find(name)) and part.list):
                continue
            if drawings.setdefault(path or no_image(name), drawing) is not drawing:
                raise InputError(f"'{name}' and another entry both mean {path}. Remove one.")
    # Splits often share one folder of images, and the file says which are whose.
    examples = split.select(images if part.list or part.tags else sorted(drawings))
    return [(example, drawings.get(Path(example.source))) for example in examples]
