"""Finding files in folders that people filled by hand."""

import contextlib
import os
import unicodedata
from collections import defaultdict, deque
from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import cache
from pathlib import Path, PurePath, PurePosixPath

from jcseg_jax.errors import InputError, abridged

NIFTI_TYPES = (".nii", ".nii.gz")
# With the name of bioio's plugin for each.
MICROSCOPE_TYPES = {".czi": "czi", ".nd2": "nd2", ".lif": "lif", ".dv": "dv", ".r3d": "dv"}
VOLUME_TYPES = (*NIFTI_TYPES, ".zarr", *MICROSCOPE_TYPES)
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
    ".gtif",
    ".gtiff",
    ".geotiff",
    ".jp2",
    ".vrt",
    *VOLUME_TYPES,
    ".svs",
    ".ndpi",
    ".qptiff",
)
VIDEO_TYPES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv")
VECTOR_TYPES = (".geojson", ".gpkg", ".shp")
MASK_TYPES = (*IMAGE_TYPES, ".gif", ".npy", ".mat", ".txt")
# A folder with a file of this name holds pictures that were drawn for people to look at.
PICTURES_MARK = ".not-data"


def type_of(path: PurePath) -> str:
    """Its suffix in lower case, or both parts of `.nii.gz`."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def file_stem(path: PurePath) -> str:
    return path.name[: len(path.name) - len(type_of(path))]


def is_zarr(path: Path) -> bool:
    """Whether it is a Zarr store or a group within one. Such a folder counts as one file."""
    if ".zarr" not in str(path).lower():
        return False
    is_group = any(os.path.isfile(path / name) for name in (".zattrs", ".zgroup", "zarr.json"))
    # A store may have lost its hidden files. The painter's folder of its masks has its name too.
    return is_group or (type_of(path) == ".zarr" and os.path.isdir(path / "0"))


def is_file(path: Path) -> bool:
    return path.is_file() or is_zarr(path)


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def is_volume(path: Path) -> bool:
    return is_zarr(path) or (type_of(path) in VOLUME_TYPES and path.is_file())


def zarr_files(store: Path) -> list[Path]:
    """Without its labels, which may be added or changed while the image stays the same."""
    tops = (top for top in store.iterdir() if top.name not in ("labels", ".DS_Store"))
    return sorted(path for top in tops for path in (top, *top.rglob("[!.]*")) if path.is_file())


def find_files(folder: Path, types: Collection[str] | None) -> list[Path]:
    """The files of those types, or of any, in and below `folder`, in a fixed order.

    Hidden files and folders are passed over, and so are the folders of finished runs.
    """
    files = (path for path in walk(folder) if types is None or type_of(path) in types)
    return sorted(
        (path for path in files if not path.name.startswith(".")),
        key=lambda path: [(tidy(name), name) for name in path.parts[len(folder.parts) :]],
    )


def walk(folder: Path) -> Iterator[Path]:
    """All files and broken links. Each real folder is listed once, by the way with fewest links.

    A link up to a folder that encloses the way to it is not followed: it would take in the
    neighbours, such as the masks beside the images.
    """
    if is_zarr(folder):
        raise InputError(f"{folder}: is one OME-Zarr image. Give the folder that holds it.")
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Check the path.")
    enclosing = {real_path(up) for up in Path(os.path.abspath(folder)).parents}
    pending, listed = deque([(folder, real_path(folder), enclosing)]), set()
    while pending:
        path, real, above = pending.popleft()
        if real in listed:
            continue
        listed.add(real)
        above = above | set(real.parents)
        for entry in sorted(path.iterdir(), key=lambda entry: entry.name):
            if not os.path.isdir(entry) or is_zarr(entry):
                yield entry
            elif holds_data(entry):
                target = real_path(entry)
                if target == real / entry.name:
                    pending.appendleft((entry, target, above))
                elif target not in above:
                    pending.append((entry, target, above))


def holds_data(folder: Path) -> bool:
    def has(name: str) -> bool:
        return (folder / name).exists()

    if folder.name.startswith(".") or folder.name == "__MACOSX" or has(PICTURES_MARK):
        return False
    return not (has("metrics.json") and (has("report.html") or has("model/manifest.json")))


def real_path(path: Path) -> Path:
    """As `Path.resolve`, which before Python 3.13 fails on links that loop."""
    return Path(os.path.realpath(path))


def is_broken_link(path: Path) -> bool:
    return path.is_symlink() and not os.path.exists(path)


def not_through_links(files: list[Path], folder: Path, others: Iterable[Path]) -> list[Path]:
    """The files that `folder` has without its links to the `others`, or all if it has none."""
    avoided = {real_path(other) for other in others} - {real_path(folder)}
    parents = {path.parent for path in files}
    below = {up for parent in parents for up in (parent, *parent.parents) if folder in up.parents}
    links = {up for up in below if up.is_symlink() and real_path(up) in avoided}
    foreign = {parent for parent in parents if not links.isdisjoint((parent, *parent.parents))}
    return [path for path in files if path.parent not in foreign] or files


def tidy(name: str) -> str:
    """A name without stray spaces, and with one spelling for accents (macOS uses another)."""
    # Under an ASCII locale, file names arrive as escaped UTF-8 bytes.
    with contextlib.suppress(UnicodeError):
        name = name.encode("utf-8", "surrogateescape").decode()
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def relative_name(path: Path, folder: Path) -> str:
    return tidy(path.relative_to(folder).as_posix())


def without_type(name: str) -> str:
    kind = type_of(PurePosixPath(name))
    return name[: -len(kind)] if kind in MASK_TYPES else name


class FileIndex:
    """Finds a file by a typed name: with or without its type and folders, in either case."""

    def __init__(self, named_files: Iterable[tuple[str, Path]]) -> None:
        self._by_place: dict[Hashable, list[tuple[str, Path]]] = defaultdict(list)
        for name, path in named_files:
            for place in _places(PurePosixPath(name)):
                self._by_place[place].append((PurePosixPath(name).name, path))
        # Thousands of folders may each have a file of one name.
        self._likeliest = cache(self._best_spelled)

    def knows(self, typed: str) -> bool:
        return _places(_as_path(typed))[-1] in self._by_place

    def find(self, typed: str) -> Path | None:
        """Of those with its stem: the one that shares most of its last folders, then spelling."""
        wanted = _as_path(typed)
        place = next((place for place in _places(wanted) if place in self._by_place), None)
        if place is None:
            return None
        if len(paths := self._likeliest(place, wanted.name)) > 1:
            raise InputError(f"'{typed}' could be any of {abridged(paths)}. Rename all but one.")
        return paths[0]

    def _best_spelled(self, place: Hashable, wanted: str) -> list[Path]:
        files = self._by_place[place]
        for spell in (str, str.casefold, without_type):
            files = [(name, path) for name, path in files if spell(name) == spell(wanted)] or files
        return [path for _, path in files]


def _as_path(typed: str) -> PurePosixPath:
    return PurePosixPath(tidy(typed).replace("\\", "/"))


def _places(name: PurePosixPath) -> list[Hashable]:
    """Its stem in its very folder, and then below ever fewer of its last folders, in any case."""
    stem, folders = without_type(name.name).casefold(), [*map(str.casefold, name.parent.parts)]
    return [(name.parent, stem), *((*folders[start:], stem) for start in range(len(folders) + 1))]
