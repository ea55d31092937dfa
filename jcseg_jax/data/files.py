"""Finding files in folders that people filled by hand."""

import contextlib
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath

from jcseg_jax.errors import InputError, abridged

IMAGE_TYPES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".bmp",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
    ".heic",
    ".heif",
)
MASK_TYPES = (*IMAGE_TYPES, ".gif", ".npy", ".mat", ".txt")
# A folder with a file of this name holds pictures that were drawn for people to look at.
PICTURES_MARK = ".not-data"


def find_files(folder: Path, types: Collection[str], hidden: bool = False) -> list[Path]:
    """The files of those types in and below `folder`, in a fixed order.

    Hidden folders and those of finished runs are passed over, and hidden files unless asked for.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Check the path.")
    found = []
    for entry in sorted(folder.iterdir(), key=lambda path: tidy(path.name)):
        if entry.is_dir():
            if holds_data(entry):
                found += find_files(entry, types, hidden)
        elif entry.suffix.lower() in types and (hidden or not entry.name.startswith(".")):
            found.append(entry)
    return found


def holds_data(folder: Path) -> bool:
    leads_back = folder.is_symlink() and folder.parent.resolve().is_relative_to(folder.resolve())
    is_output = all((folder / name).exists() for name in ("metrics.json", "report.html"))
    is_output |= (folder / PICTURES_MARK).exists()
    return not (folder.name.startswith(".") or folder.name == "__MACOSX" or leads_back or is_output)


def tidy(name: str) -> str:
    """A name without stray spaces, and with one spelling for accents (macOS uses another)."""
    # Under an ASCII locale, file names arrive as escaped UTF-8 bytes.
    with contextlib.suppress(UnicodeError):
        name = name.encode("utf-8", "surrogateescape").decode()
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def relative_name(path: Path, folder: Path) -> str:
    return tidy(path.relative_to(folder).as_posix())


def without_type(name: str) -> str:
    suffix = PurePosixPath(name).suffix
    return name.removesuffix(suffix) if suffix.lower() in MASK_TYPES else name


class FileIndex:
    """Finds a file by a typed name: with or without its type and folders, in either case."""

    def __init__(self, named_files: Iterable[tuple[str, Path]]) -> None:
        self._by_stem: dict[str, list[tuple[PurePosixPath, Path]]] = defaultdict(list)
        for name, path in named_files:
            self._by_stem[_stem(name)].append((PurePosixPath(name), path))

    def knows(self, typed: str) -> bool:
        return _stem(tidy(typed).replace("\\", "/")) in self._by_stem

    def find(self, typed: str) -> Path | None:
        wanted = PurePosixPath(tidy(typed).replace("\\", "/"))
        candidates = self._by_stem.get(_stem(str(wanted)))
        if not candidates:
            return None

        def likeness(name: PurePosixPath) -> tuple[int, ...]:
            pairs = zip(name.parts[-2::-1], wanted.parts[-2::-1], strict=False)
            same = [ours.casefold() == theirs.casefold() for ours, theirs in pairs]
            return (
                [*same, False].index(False),
                name.parent == wanted.parent,
                name.name == wanted.name,
                name.name.casefold() == wanted.name.casefold(),
                without_type(name.name) == without_type(wanted.name),
            )

        best = max(likeness(name) for name, _ in candidates)
        matches = [path for name, path in candidates if likeness(name) == best]
        if len(matches) > 1:
            raise InputError(f"'{typed}' could be any of {abridged(matches)}. Rename all but one.")
        return matches[0]


def _stem(name: str) -> str:
    return without_type(PurePosixPath(name).name).casefold()
