"""Finds an image by the name that an annotation tool has made of its original one."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from unicodedata import normalize
from urllib.parse import unquote

from jcseg_jax.data.files import FileIndex, relative_name, without_type
from jcseg_jax.data.pairing.words import stem_key


def image_finder(folder: Path, images: list[Path]) -> Callable[[str], Path | None]:
    @cache
    def index(spell: Callable[[str], str]) -> FileIndex:
        return FileIndex((spell(relative_name(path, folder)), path) for path in images)

    def guesses(name: str) -> Iterator[Path | None]:
        yield index(str).find(name)
        path, marks = PurePosixPath(unquote(name).replace("\\", "/")), 1
        name = path.name
        while marks:
            # Uploads come first, so that two images that one upload could be are both found.
            for spell in (_as_uploaded, unquote, _as_uploaded_from_macos):
                yield index(spell).find(f"{path.parent}/{name}")
            # Label Studio's marks go one at a time, since a date in front looks like one.
            name, marks = re.subn(r"^[0-9a-f]{8}(?:-|__)", "", name)

    return lambda name: next(filter(None, guesses(name)), None)


def with_image_names(labels: dict[Path, str], folder: Path, images: list[Path]) -> dict[Path, str]:
    """Label files that have no image's name take that of the image which they were made for."""
    taken, known = set(map(stem_key, labels.values())), {stem_key(path.stem) for path in images}
    find = image_finder(folder, [path for path in images if stem_key(path.stem) not in taken])
    return labels | {
        path: without_type(relative_name(image, folder))
        for path, name in labels.items()
        if stem_key(name) not in known and (image := find(f"{name}.png"))
    }


def _as_uploaded(name: str) -> str:
    """`plot a (1).png` -> `plot_a_1.png`, by the rule of Django, which Label Studio runs on."""
    return re.sub(r"[^-\w./]", "", name.replace(" ", "_"))


def _as_uploaded_from_macos(name: str) -> str:
    """There, accents are characters of their own, which an upload loses."""
    return _as_uploaded(normalize("NFD", name))
