"""Finds an image by the name that an annotation tool has made of its own."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath
from unicodedata import normalize
from urllib.parse import unquote

from jcseg_jax.data.files import FileIndex, relative_name, without_type

# Label Studio puts the first in front of an upload's name, and the second of a download's.
UPLOAD_MARK = re.compile(r"^[0-9a-f]{8}(?:-|__)")


class RenamedImages:
    def __init__(self, folder: Path, images: list[Path]) -> None:
        self._named = [(relative_name(path, folder), path) for path in images]

    def find(self, name: str) -> Path | None:
        for spelling in _unmarked(unquote(name).replace("\\", "/")):
            for index in self._indices:
                if path := index.find(spelling):
                    return path
        return None

    @cached_property
    def _indices(self) -> list[FileIndex]:
        """Uploads come first, so that two images that one upload could be are both found."""
        return [
            FileIndex((_as_uploaded(name), path) for name, path in self._named),
            FileIndex((unquote(name), path) for name, path in self._named),
            # An upload loses the accents that are characters of their own, as on macOS.
            FileIndex((_as_uploaded(normalize("NFD", name)), path) for name, path in self._named),
        ]


def with_image_names(labels: dict[Path, str], folder: Path, images: list[Path]) -> dict[Path, str]:
    """Label files that have no image's name take that of the image which they were made for."""
    image_stems = {path: stem_of(without_type(relative_name(path, folder))) for path in images}
    taken, known = set(map(stem_of, labels.values())), set(image_stems.values())
    free = RenamedImages(folder, [path for path in images if image_stems[path] not in taken])
    return labels | {
        path: without_type(relative_name(image, folder))
        for path, name in labels.items()
        if stem_of(name) not in known and (image := free.find(f"{name}.png"))
    }


def stem_of(name: str) -> str:
    """What is compared of a name that has no type."""
    return name.rpartition("/")[2].casefold()


def _unmarked(name: str) -> Iterator[str]:
    """One mark at a time, since a date in front of a name looks like one."""
    path = PurePosixPath(name)
    own, found = path.name, 1
    while found:
        yield f"{path.parent}/{own}"
        own, found = UPLOAD_MARK.subn("", own)


def _as_uploaded(name: str) -> str:
    """`plot a (1).png` -> `plot_a_1.png`, by the rule of Django, which Label Studio runs on."""
    return re.sub(r"[^-\w./]", "", name.replace(" ", "_"))
